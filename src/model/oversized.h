/*
 * The oversized files of an LRU stack. A cache that is smaller than a file never holds that file,
 * so at such cache sizes the file must be left out of every stack distance.
 */
#pragma once

#include "stack.h"

/* An oversized file has more than 1/256 of the stack's bytes, so there are fewer than 256. */
#define OVERSIZED_SHARE 256

struct oversized_file {
	uint64_t size;
	uint32_t position; /* in the stack */
};

struct oversized_files {
	struct oversized_file list[OVERSIZED_SHARE]; /* largest first */
	size_t count;
	/* The largest unlisted file; distances below it are not corrected. */
	uint64_t largest_other;
};

/* Lists the file at `position` if it is oversized. Call this after each stack_push(). */
void oversized_offer(struct oversized_files *oversized, const struct stack *stack,
		     uint32_t position);
/* Rebuilds the list. Call this after stack_compact(), which changes the positions. */
void oversized_rebuild(struct oversized_files *oversized, const struct stack *stack);
/* Unlists the file at `position`, if it is listed. Call this before each stack_remove(). */
void oversized_remove(struct oversized_files *oversized, uint32_t position);
