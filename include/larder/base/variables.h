/* Environment variables in text that no shell has seen. Any thread. */
#pragma once

#include <stddef.h>

#include <larder/base/problem.h>

/* How a text writes a dollar sign that starts no variable. */
enum variables_escape {
	VARIABLES_DOUBLED,  /* "$$" becomes "$" */
	VARIABLES_BACKSLASH /* "\$" stays as it is, for the reader of globs to undo */
};

/*
 * Replaces $NAME, ${NAME} and ${NAME:-FALLBACK}. HOME, USER, LOGNAME, UID, HOSTNAME and
 * XDG_CACHE_HOME have values even where the environment lacks them, as it does at boot.
 *
 * A variable that is unset or empty is copied as it stands, and gives -ENOENT and a problem that
 * names it. -ENAMETOOLONG: the result does not fit, and `expanded` is undefined.
 */
int variables_expand(char *expanded, size_t size, const char *text, enum variables_escape escape,
		     struct problem *problem);
