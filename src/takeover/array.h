/*
 * An array in a memfd, which grows by segments so that no item ever moves. New items are all zeros.
 * One thread at a time may grow an array, while any number read it.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>

#define ARRAY_MAX_SEGMENTS 4096

struct array {
	int fd;
	size_t item_size;
	unsigned shift;	       /* a segment has 1 << shift items */
	bool is_private;       /* the file could not grow, so some segments are not in it */
	_Atomic size_t length; /* in items */
	char *segments[ARRAY_MAX_SEGMENTS];
};

/* Takes `fd`, and maps nothing yet. */
void array_init(struct array *array, int fd, size_t item_size, unsigned shift);
void array_finish(struct array *array);
/* Maps all that the file holds. */
int array_load(struct array *array);
/* Adds a segment. If the file cannot grow, as under `ulimit -f`, the segment is private. */
int array_grow(struct array *array);

static inline void *array_at(const struct array *array, size_t index)
{
	return array->segments[index >> array->shift] +
	       (index & ((1UL << array->shift) - 1)) * array->item_size;
}
