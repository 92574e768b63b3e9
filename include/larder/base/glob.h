/*
 * Lists of globs on the path inside the mount, as docs/configuration.md describes them. A match
 * takes time in proportion to the list's length times the path's, whatever they hold. Any thread.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Returns NULL for a well-formed or empty list, and otherwise a static string with the fault. */
const char *glob_fault(const char *list);

/* Moves `*list`, which is well-formed, to its next glob. Returns that glob's length, or 0. */
size_t glob_next(const char **list);

/*
 * Whether a glob of a well-formed list matches the file, or a directory above the file. `path` may
 * start with a slash. A path of PATH_MAX bytes or more matches nothing.
 */
bool glob_matches(const char *list, const char *path);
