#include "syntax.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/escape.h>
#include <larder/base/util.h>

#include "lists.h"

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

static const struct quotes *opening_quote(const char *text)
{
	for (size_t i = 0; i < ARRAY_SIZE(quote_styles); i++)
		if (starts_with(text, quote_styles[i].open))
			return &quote_styles[i];
	return NULL;
}

bool config_find_quoted(const char *text, struct config_quoted *quoted)
{
	const struct quotes *quotes = opening_quote(text);

	if (!quotes)
		return false;

	const char *inner = text + strlen(quotes->open), *end = inner;

	while (*end && !starts_with(end, quotes->close))
		end += quotes->has_escapes && *end == '\\' && end[1] ? 2 : 1;
	*quoted = (struct config_quoted){ inner, (size_t)(end - inner),
					  (size_t)(end - text) + strlen(quotes->close) };
	return *end;
}

static void unquote(char *text, const struct config_quoted *quoted, struct config_value *value)
{
	bool has_escapes = opening_quote(text)->has_escapes;
	char *input = text + (quoted->inner - text), *output = text;

	input[quoted->inner_length] = '\0';
	while (*input) {
		if (has_escapes)
			*output++ = read_escaped(&input);
		else
			*output++ = *input++;
	}
	*output = '\0';
	value->text = text;
	value->quoted = true;
}

static void cut_comment(char *text, const struct config_type *type, struct config_value *value)
{
	for (char *cursor = text; *cursor; cursor++) {
		bool apart = cursor == text || blank_length(cursor - 1);

		if (!is_comment_mark(*cursor) || (type->is_path && !apart))
			continue;
		if (!apart && isalnum((unsigned char)cursor[1]))
			config_doubt(value, "ends before '%.60s', which is taken as a comment",
				     cursor);
		*cursor = '\0';
		return;
	}
}

int config_unwrap_value(char *text, const struct config_type *type, struct config_value *value,
			struct problem *problem)
{
	struct config_quoted quoted;

	text = config_trim(text);
	if (config_find_quoted(text, &quoted)) {
		char *rest = config_trim(text + quoted.length);
		bool has_more_items = type->append && *rest == ';' &&
				      opening_quote(rest + 1 + strspn(rest + 1, " \t"));

		if (is_only_comment(rest) && !has_more_items) {
			unquote(text, &quoted, value);
			return 0;
		}
		if (!type->append)
			return problem_set(problem, -EINVAL,
					   "only a comment may follow the closing quote");
	} else if (opening_quote(text)) {
		return problem_set(problem, -EINVAL, "the closing quote (%s) is missing",
				   opening_quote(text)->close);
	}
	/* "10 GiB" may have been copied with a no-break space in it. */
	for (char *space = text; !type->is_path && (space = strstr(space, NO_BREAK_SPACE));)
		memset(space, ' ', strlen(NO_BREAK_SPACE));
	if (type->append)
		config_list_cut_comment(text, value);
	else
		cut_comment(text, type, value);
	if (!escape_is_utf8(text))
		return problem_set(problem, -EINVAL,
				   "'%.100s' is not UTF-8; save the file as UTF-8", text);
	value->text = config_trim(text);
	return 0;
}

void config_unwrap_flag(char *text, const struct config_type *type, struct config_value *value)
{
	struct config_quoted quoted;

	value->text = text = type->is_path ? text : config_trim(text);
	if (config_find_quoted(text, &quoted) && !text[quoted.length])
		unquote(text, &quoted, value);
}

bool config_needs_quotes(const char *text)
{
	for (size_t i = 0; i < ARRAY_SIZE(quote_styles); i++)
		if (strstr(text, quote_styles[i].open))
			return true;
	return strpbrk(text, " \\#;$") || strstr(text, NO_BREAK_SPACE);
}
