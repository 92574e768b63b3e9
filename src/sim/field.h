/* The values in a text trace. `decimal_mark` is '.' or ','; the other may group thousands. */
#pragma once

#include <stdint.h>

#include "date.h"
#include "row.h"

/* Returns the id of a key. A number is its own id. */
uint64_t field_key(struct field field);

/* Copies a field with its quotes undoubled. Returns `text`, or NULL if the field does not fit. */
char *field_text(struct field field, char *text, size_t size);

/* Parses a whole number of bytes, or a size with a unit. */
bool field_size(struct field field, char decimal_mark, uint64_t *size);

/* How a trace writes its times, where the values alone do not tell. */
struct time_format {
	enum date_order order;
	double unit; /* of a plain number, in seconds; 0 for seconds, unless they look like days */
};

/* Parses seconds, or a date and time. Clamps a time beyond 292 years. */
bool field_time(struct field field, char decimal_mark, struct time_format format,
		int64_t *nanoseconds);

/* Parses a date whose day and month may yet have to be told apart. */
bool field_date(struct field field, struct date *date);

/* Whether a number looks like a spreadsheet's days since 1900, with or without a fraction. */
bool field_looks_like_days(struct field field);
