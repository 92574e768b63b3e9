/* Works out how a text trace is laid out, from its first lines. */
#pragma once

#include <stddef.h>

#include <larder/base/problem.h>

#include "field.h"
#include "source.h"

enum column {
	COLUMN_TIME,
	COLUMN_KEY,
	COLUMN_SIZE,
	COLUMN_READER,
	COLUMN_GROUP,
	COLUMN_UID,
	COLUMN_PARTITION,
	COLUMN_DATE,
	COLUMN_COUNT
};

#define LAYOUT_ABSENT ((size_t)-1)

struct layout {
	char delimiter, decimal_mark;
	size_t columns[COLUMN_COUNT]; /* the field of each; the key and the size are never absent */
	size_t width;		      /* fields in the header; 0 if rows may have any number */
	struct time_format time_format;
};

/* Fills `layout`, consumes the text before the first request, and adds its lines to `*line`. */
int layout_detect(struct layout *layout, struct source *source, uint64_t *line,
		  struct problem *problem);

#define LAYOUT_TIME_MAX 96

/* The row's time, which is empty if it has none. A time of day is joined to its date in `buffer`.
 */
struct field layout_time(const struct layout *layout, const struct row *row,
			 char buffer[LAYOUT_TIME_MAX]);
