/* Works out how a text trace is laid out, from its first lines. */
#pragma once

#include <stddef.h>

#include <larder/base/problem.h>

#include "source.h"

enum column {
	COLUMN_TIME,
	COLUMN_KEY,
	COLUMN_SIZE,
	COLUMN_READER,
	COLUMN_GROUP,
	COLUMN_UID,
	COLUMN_PARTITION,
	COLUMN_COUNT
};

#define LAYOUT_ABSENT ((size_t)-1)

struct layout {
	char delimiter, decimal_mark;
	size_t columns[COLUMN_COUNT]; /* the field of each; the key and the size are never absent */
	size_t width;		      /* fields in the header; 0 if rows may have any number */
};

/* Fills `layout`, consumes the text before the first request, and adds its lines to `*line`. */
int layout_detect(struct layout *layout, struct source *source, uint64_t *line,
		  struct problem *problem);
