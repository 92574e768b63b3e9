#include "syntax.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/escape.h>
#include <larder/base/util.h>

#define NO_BREAK_SPACE "\u00a0"

struct quotes {
	const char *open, *close;
	bool has_escapes;
};

static const struct quotes quote_styles[] = {
	{ "\"", "\"", true },
	{ "'", "'", false },
	{ "\u201c", "\u201d", false },
	{ "\u2018", "\u2019", false },
};

static bool starts_with(const char *text, const char *prefix)
{
	return strncmp(text, prefix, strlen(prefix)) == 0;
}

static size_t blank_length(const char *text)
{
	if (starts_with(text, NO_BREAK_SPACE))
		return strlen(NO_BREAK_SPACE);
	return isspace((unsigned char)*text) ? 1 : 0;
}

char *config_trim(char *text)
{
	char *end;

	while (blank_length(text))
		text += blank_length(text);
	end = text;
	for (char *cursor = text; *cursor;) {
		if (blank_length(cursor))
			cursor += blank_length(cursor);
		else
			end = ++cursor;
	}
	*end = '\0';
	return text;
}

static bool is_comment_mark(char letter)
{
	return letter == '#' || letter == ';';
}

static bool is_only_comment(char *text)
{
	text = config_trim(text);
	return !*text || is_comment_mark(*text);
}

char *config_section_name(char *line)
{
	char *end = strchr(line, ']');

	if (!end || !is_only_comment(end + 1))
		return NULL;
	*end = '\0';
	return config_trim(line + 1);
}

/* Reads one byte, which may be written \\, \" or \xNN. Any other backslash stands for itself. */
static char read_escaped(char **cursor)
{
	char *text = *cursor;

	if (starts_with(text, "\\\\") || starts_with(text, "\\\"")) {
		*cursor += 2;
		return text[1];
	}
	if (starts_with(text, "\\x") && isxdigit((unsigned char)text[2]) &&
	    isxdigit((unsigned char)text[3]) && !starts_with(text, "\\x00")) {
		*cursor += 4;
		return (char)strtol((char[]){ text[2], text[3], '\0' }, NULL, 16);
	}
	return *(*cursor)++;
}

static char *unquote(char *text, const struct quotes *quotes, struct problem *problem)
{
	char *input = text + strlen(quotes->open), *output = text;

	while (*input && !starts_with(input, quotes->close)) {
		if (quotes->has_escapes)
			*output++ = read_escaped(&input);
		else
			*output++ = *input++;
	}
	if (!*input) {
		problem_set(problem, -EINVAL, "the closing quote (%s) is missing", quotes->close);
		return NULL;
	}
	if (!is_only_comment(input + strlen(quotes->close))) {
		problem_set(problem, -EINVAL, "only a comment may follow the closing quote");
		return NULL;
	}
	*output = '\0';
	return text;
}

static void cut_comment(char *text, bool is_path)
{
	for (char *cursor = text; *cursor; cursor++)
		if (is_comment_mark(*cursor) &&
		    (!is_path || cursor == text || blank_length(cursor - 1))) {
			*cursor = '\0';
			return;
		}
}

char *config_unwrap_value(char *text, bool is_path, struct problem *problem)
{
	text = config_trim(text);
	for (size_t i = 0; i < ARRAY_SIZE(quote_styles); i++)
		if (starts_with(text, quote_styles[i].open))
			return unquote(text, &quote_styles[i], problem);
	cut_comment(text, is_path);
	if (!escape_is_utf8(text)) {
		problem_set(problem, -EINVAL, "'%.100s' is not UTF-8; save the file as UTF-8",
			    text);
		return NULL;
	}
	/* "10 GiB" may have been copied with a no-break space in it. */
	for (char *space; !is_path && (space = strstr(text, NO_BREAK_SPACE));)
		memset(space, ' ', strlen(NO_BREAK_SPACE));
	return config_trim(text);
}

bool config_needs_quotes(const char *text)
{
	for (size_t i = 0; i < ARRAY_SIZE(quote_styles); i++)
		if (strstr(text, quote_styles[i].open))
			return true;
	return strpbrk(text, " \\#;") || strstr(text, NO_BREAK_SPACE);
}
