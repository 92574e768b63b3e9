/*
 * The syntax of a line: blanks, quotes and trailing comments. The functions modify the text
 * that they are given, unless it is const.
 */
#pragma once

#include <stdbool.h>

#include <larder/base/problem.h>

/* Trims blanks, and the no-break spaces that come with text copied from a web page. */
char *config_trim(char *text);

/* The name in a line "[name]", or NULL if the line holds more than that and a comment. */
char *config_section_name(char *line);

/*
 * The value in `text`, without its quotes and its comment, or NULL and a problem. A path may hold
 * # and ;, so there they start a comment only after a blank.
 */
char *config_unwrap_value(char *text, bool is_path, struct problem *problem);

/* Whether a value, once escaped, might be read back as something else unless it is quoted. */
bool config_needs_quotes(const char *text);
