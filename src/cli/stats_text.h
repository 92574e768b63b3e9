/* The stats as a person reads them. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include <larder/base/mounts.h>

/* Unless `width` is 0, sentences are wrapped and paths are shortened to so many columns. */
void stats_text_print(FILE *out, int width, const struct mount_info *mount, const json_t *stats);
