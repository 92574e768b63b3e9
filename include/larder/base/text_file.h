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
 * Reads a list. Items are either lines, decoded as by text_file_read(), or are separated by NULs
 * and taken byte for byte; `*of_lines` tells which. Each item in `*items` ends in a NUL, and the
 * caller frees them. Returns their total size. A NULL `path` reads stdin.
 */
ssize_t text_file_read_list(const char *path, char **items, bool *of_lines,
			    struct problem *problem);
