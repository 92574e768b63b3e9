/* Reads a text file, however an editor saved it. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

#include <larder/base/problem.h>

/*
 * Gives the file as a string that the caller frees: without a byte-order mark, UTF-16 and UTF-32
 * turned into UTF-8, and every line ending into "\n".
 */
int text_file_read(const char *path, char **text, struct problem *problem);

/*
 * The same for a list whose items are lines, or are separated by NULs and then taken byte for byte.
 * Each item ends in a NUL, and the size of all is returned. A NULL `path` reads stdin.
 */
ssize_t text_file_read_list(const char *path, char **items, bool *of_lines,
			    struct problem *problem);
