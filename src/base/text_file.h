/* Reads a small text file, however an editor saved it. */
#pragma once

#include <larder/problem.h>

/*
 * Gives the file as a string that the caller frees: without a byte-order mark, UTF-16 and UTF-32
 * turned into UTF-8, and every line ending into "\n".
 */
int text_file_read(const char *path, char **text, struct problem *problem);
