/*
 * The largest files in a stack. A cache that is smaller than a file never holds it, so there that
 * file must be left out of every distance.
 */
#pragma once

#include "stack.h"

/* A giant is more than this share of the stack, so there are fewer than this many. */
#define GIANTS_SHARE 256

struct giant {
	uint64_t size;
	uint32_t position;
};

struct giants {
	struct giant list[GIANTS_SHARE]; /* largest first */
	size_t count;
	uint64_t largest_other; /* below this size, distances are not corrected */
};

/* After each push or sweep, and before each removal. */
void giants_offer(struct giants *giants, const struct stack *stack, uint32_t position);
void giants_rebuild(struct giants *giants, const struct stack *stack);
void giants_remove(struct giants *giants, uint32_t position);
