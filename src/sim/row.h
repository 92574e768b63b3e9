/* Splits delimited text into rows and fields, as RFC 4180 has it and as people bend it. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#define ROW_MAX_FIELDS 256

/* A field's text, without the blanks and quotes around it. Inner quotes are still doubled. */
struct field {
	const char *text;
	size_t length;
};

struct row {
	struct field fields[ROW_MAX_FIELDS];
	size_t count;	  /* may pass ROW_MAX_FIELDS; the rest are not kept */
	unsigned lines;	  /* more than 1 if quotes hold line breaks */
	const char *next; /* where the following row starts */
};

/*
 * Splits the row at `text`. There is a NUL at `end`; `last` says that the file ends there too. A
 * delimiter of ' ' stands for any run of blanks. -EAGAIN: the row goes on past `end`. -EINVAL: a
 * quote is never closed, or text follows it. -EILSEQ: a NUL.
 */
int row_split(struct row *row, const char *text, const char *end, bool last, char delimiter);

bool row_is_blank(const struct row *row);

/* The field in a column, which is empty if the row has none there. */
static inline struct field row_field(const struct row *row, size_t column)
{
	return column < row->count && column < ROW_MAX_FIELDS ? row->fields[column]
							      : (struct field){ "", 0 };
}
