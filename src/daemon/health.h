/* The line of health that opens the stats. */
#pragma once

#include "state.h"

#include <jansson.h>

/*
 * Adds the field "health" to stats that are otherwise complete: "fine", or the worst trouble and
 * what to do about it. Returns 0, or -1 without memory.
 */
int health_add(json_t *stats, struct daemon *daemon);
