/* Paths as text. Nothing here touches a filesystem, so nothing here can hang. */
#pragma once

#include <limits.h>
#include <stdbool.h>

/* `directory`/`name`, or `name` alone if that is absolute. -ENAMETOOLONG if it does not fit. */
int path_join(char joined[PATH_MAX], const char *directory, const char *name);

/* Puts the working directory before a relative path. */
int path_absolute(char absolute[PATH_MAX], const char *path);

/* Replaces a leading "~" or "~user". -ENOENT if there is no such home directory. */
int path_expand_home(char expanded[PATH_MAX], const char *path);

/* An XDG base directory: `variable` if that holds an absolute path, or else `fallback`. */
int path_user_directory(char directory[PATH_MAX], const char *variable, const char *fallback);

/* Cuts the last name off an absolute path. "/" stays. */
void path_to_parent(char *path);

/* Whether `path` is `directory` or lies below it. Both are absolute and resolved. */
bool path_is_within(const char *path, const char *directory);
