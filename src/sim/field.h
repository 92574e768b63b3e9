/* The values in a text trace. `decimal_mark` is '.' or ','; the other may group thousands. */
#pragma once

#include <stdint.h>

#include "row.h"

/* Returns the id of a key. A number is its own id. */
uint64_t field_key(struct field field);

/* Copies a field with its quotes undoubled. Returns `text`, or NULL if the field does not fit. */
char *field_text(struct field field, char *text, size_t size);

/* Parses a whole number of bytes, or a size with a unit. */
bool field_size(struct field field, char decimal_mark, uint64_t *size);

/* Parses seconds, or a date and time with the year first. Clamps a time beyond 292 years. */
bool field_time(struct field field, char decimal_mark, int64_t *nanoseconds);
