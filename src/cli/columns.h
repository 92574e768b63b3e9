/*
 * Fits text to a terminal's columns, of which a character takes none, one or two. Every text here
 * is valid UTF-8 without control characters, as escape_text() makes it.
 */
#pragma once

#include <stdio.h>

int columns_of(const char *text);

/* Prints the text, or if it is too wide its start and "...". Returns the columns used. */
int columns_print_start(FILE *out, int width, const char *text);
/* Prints the text, or if it is too wide "..." and its end. */
void columns_print_end(FILE *out, int width, const char *text);
/* Prints a label and whole lines of text, broken at blanks and indented. A `width` of 0 is any. */
void columns_print_wrapped(FILE *out, int width, const char *label, const char *text);
