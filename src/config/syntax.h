/*
 * The syntax of a line: blanks, quotes and trailing comments. The functions modify the text
 * that they are given, unless it is const.
 */
#pragma once

#include "keys.h"

/* A text in quotes of any style. */
struct config_quoted {
	const char *inner;
	size_t inner_length;
	size_t length; /* with both quotes */
};

/* Whether `text` starts with a quote that is closed further on. */
bool config_find_quoted(const char *text, struct config_quoted *quoted);

/* Trims blanks, and the no-break spaces that come with text copied from a web page. */
char *config_trim(char *text);

/* The name in a line "[name]", or NULL if the line holds more than that and a comment. */
char *config_section_name(char *line);

/*
 * Sets value->text to the value in `text`, without its quotes and its comment. A path may hold #
 * and ;, so there they start a comment only after a blank.
 */
int config_unwrap_value(char *text, const struct config_type *type, struct config_value *value,
			struct problem *problem);
/* As config_unwrap_value() for a flag, which has no comment, and quotes only if no shell saw it. */
void config_unwrap_flag(char *text, const struct config_type *type, struct config_value *value);

/* Whether a value, once escaped, might be read back as something else unless it is quoted. */
bool config_needs_quotes(const char *text);
