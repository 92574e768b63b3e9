/* Lists, with whatever people put between the items and around them. */
#pragma once

#include "keys.h"

/*
 * Cuts the comment off a list in a file. A ';' that touches the item before it, and has another
 * item after it, starts no comment.
 */
void config_list_cut_comment(char *text, struct config_value *value);

/*
 * Rewrites a list with commas between its items, and without quotes or an array's brackets. A blank
 * may be part of a glob, so one that could go either way is left, and noted in value->doubt.
 * Returns 0 or -ERANGE.
 */
int config_list_rewrite(char *list, size_t size, const char *text, bool of_globs,
			struct config_value *value);
