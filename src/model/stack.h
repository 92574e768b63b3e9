/*
 * Mattson's LRU stack: files in the order of their last request, and the bytes above any one of
 * them in logarithmic time. A request leaves a hole and takes a new slot at the top. When the slots
 * run out, the owner compacts the stack.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <larder/base/util.h>

#define STACK_NONE UINT32_MAX
#define STACK_HOLE UINT64_MAX

struct stack_slot {
	uint64_t hash;
	uint64_t size; /* or STACK_HOLE */
};

struct stack {
	struct stack_slot *slots;
	uint32_t *index; /* open hash table of positions plus one, twice as long as `slots` */
	uint64_t *sums;	 /* Fenwick tree over blocks of slots, from 1 */
	uint32_t room;	 /* slots: a power of two */
	uint32_t top;	 /* the first unused slot */
	uint32_t files;
	uint64_t bytes; /* the bytes of all the files that the sample stands for */
	/* A file is in the sample with the larger of two chances: 1 / scale and size / span. */
	double scale, span;
};

static inline double stack_weight(const struct stack *stack, uint64_t size)
{
	return MAX(MIN(stack->scale, stack->span / MAX((double)size, 1)), 1);
}

/* Size × weight, without the division. */
static inline uint64_t stack_weighted(const struct stack *stack, uint64_t size)
{
	double bytes = MIN((double)size * stack->scale, stack->span);

	return size == STACK_HOLE ? 0 : MAX((uint64_t)bytes, size);
}

/* Allocates or enlarges a stack. A stack with files must be compacted before any other use. */
int stack_grow(struct stack *stack, uint32_t room);
void stack_finish(struct stack *stack);

/*
 * Closes the holes and rebuilds the index and the sums, which also applies the owner's changes to
 * the slots, `scale` and `span`.
 */
void stack_compact(struct stack *stack);

/* Returns the position of a file, or STACK_NONE. */
uint32_t stack_find(const struct stack *stack, uint64_t hash);
uint64_t stack_bytes_above(const struct stack *stack, uint32_t position);
void stack_remove(struct stack *stack, uint32_t position);
/* Puts a file on top. The file must not be in the stack, and a slot must be left. */
void stack_push(struct stack *stack, uint64_t hash, uint64_t size);
