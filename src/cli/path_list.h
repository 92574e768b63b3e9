/* The lists of paths that --from takes, as people and spreadsheets write them. */
#pragma once

#include "targets.h"

/* Adds each path of a list, which "-" reads from stdin. docs/warming.md has the format. */
int path_list_read(struct targets *targets, const char *list, struct problem *problem);
