#include "row.h"

#include <errno.h>

#include <larder/base/util.h>

static bool is_blank(char c)
{
	return c == ' ' || c == '\t';
}

static bool ends_line(char c)
{
	return c == '\n' || c == '\r' || c == '\0';
}

static bool ends_field(char c, char delimiter)
{
	if ((unsigned char)c > ' ')
		return c == delimiter;
	return ends_line(c) || c == delimiter || (delimiter == ' ' && c == '\t');
}

static const char *skip_padding(const char *text, char delimiter)
{
	while (*text == ' ' || (*text == '\t' && delimiter != '\t'))
		text++;
	return text;
}

static struct field trimmed(const char *text, const char *end)
{
	while (end > text && is_blank(end[-1]))
		end--;
	return (struct field){ text, end - text };
}

/* The closing quote, or a NUL. */
static const char *find_closing_quote(const char *text, struct row *row)
{
	for (; *text && (*text != '"' || text[1] == '"'); text++) {
		row->lines += *text == '\n' || (*text == '\r' && text[1] != '\n');
		text += *text == '"';
	}
	return text;
}

static int end_row(struct row *row, const char *text, const char *end, bool last)
{
	if (!last && (text == end || (*text == '\r' && text + 1 == end)))
		return -EAGAIN;
	if (text < end && !*text)
		return -EILSEQ;
	text += *text == '\r';
	row->next = text + (*text == '\n');
	return 0;
}

int row_split(struct row *row, const char *text, const char *end, bool last, char delimiter)
{
	row->count = 0;
	row->lines = 1;
	for (;; text++) {
		const char *start = skip_padding(text, delimiter);
		struct field field;

		if (*start == '"') {
			text = find_closing_quote(start + 1, row);
			if (!*text)
				return end_row(row, text, end, last) ?: -EINVAL;
			field = (struct field){ start + 1, text - start - 1 };
			text = delimiter == ' ' ? text + 1 : skip_padding(text + 1, delimiter);
			if (!ends_field(*text, delimiter))
				return -EINVAL;
		} else {
			for (text = start; !ends_field(*text, delimiter);)
				text++;
			field = trimmed(start, text);
		}
		if (row->count < ROW_MAX_FIELDS)
			row->fields[row->count] = field;
		row->count++;
		if (ends_line(*text))
			return end_row(row, text, end, last);
	}
}

bool row_is_blank(const struct row *row)
{
	for (size_t i = 0; i < MIN(row->count, ROW_MAX_FIELDS); i++)
		if (row->fields[i].length)
			return false;
	return true;
}
