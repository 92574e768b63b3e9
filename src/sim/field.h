/* The values in a text trace. `decimal_mark` is '.' or ','; the other may group thousands. */
#pragma once

#include <stdint.h>

#include "row.h"

uint64_t field_key(struct field field);

/* Copies it with its quotes undoubled, and returns `text`; or NULL if it does not fit. */
char *field_text(struct field field, char *text, size_t size);

/* A whole number of bytes, or a size with a unit. */
bool field_size(struct field field, char decimal_mark, uint64_t *size);

/* Seconds, or a date and time with the year first. Beyond 292 years it is cut off. */
bool field_time(struct field field, char decimal_mark, int64_t *nanoseconds);
