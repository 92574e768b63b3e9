#include "stack.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define BLOCK 8 /* slots that share one sum */

int stack_grow(struct stack *stack, uint32_t room)
{
	struct stack_slot *slots = reallocarray(stack->slots, room, sizeof(*slots));
	uint32_t *index = calloc(room, 2 * sizeof(*index));
	uint64_t *sums = calloc(room / BLOCK + 1, sizeof(*sums));

	if (slots)
		stack->slots = slots;
	if (!slots || !index || !sums) {
		free(index);
		free(sums);
		return -ENOMEM;
	}
	free(stack->index);
	free(stack->sums);
	stack->index = index;
	stack->sums = sums;
	stack->room = room;
	return 0;
}

void stack_finish(struct stack *stack)
{
	free(stack->slots);
	free(stack->index);
	free(stack->sums);
}

/* The cell of this hash, whose slot may be a hole, or else the empty cell where it belongs. */
static uint32_t *find_cell(const struct stack *stack, uint64_t hash)
{
	size_t mask = (size_t)stack->room * 2 - 1, cell = hash & mask;

	while (stack->index[cell] && stack->slots[stack->index[cell] - 1].hash != hash)
		cell = (cell + 1) & mask;
	return &stack->index[cell];
}

void stack_compact(struct stack *stack)
{
	size_t blocks = stack->room / BLOCK;

	memset(stack->index, 0, (size_t)stack->room * 2 * sizeof(*stack->index));
	memset(stack->sums, 0, (blocks + 1) * sizeof(*stack->sums));
	stack->files = 0;
	stack->bytes = 0;
	for (uint32_t i = 0; i < stack->top; i++) {
		struct stack_slot slot = stack->slots[i];
		uint64_t bytes = stack_weighted(stack, slot.size);

		if (slot.size == STACK_HOLE)
			continue;
		stack->slots[stack->files] = slot;
		stack->sums[stack->files / BLOCK + 1] += bytes;
		stack->bytes += bytes;
		*find_cell(stack, slot.hash) = ++stack->files;
	}
	stack->top = stack->files;
	for (size_t n = 1; n < blocks; n++)
		stack->sums[n + (n & -n)] += stack->sums[n];
}

uint32_t stack_find(const struct stack *stack, uint64_t hash)
{
	uint32_t cell = *find_cell(stack, hash);

	return cell && stack->slots[cell - 1].size != STACK_HOLE ? cell - 1 : STACK_NONE;
}

uint64_t stack_bytes_above(const struct stack *stack, uint32_t position)
{
	uint64_t rest = 0;

	for (uint32_t i = position / BLOCK * BLOCK; i <= position; i++)
		rest += stack_weighted(stack, stack->slots[i].size);
	for (size_t n = position / BLOCK; n; n &= n - 1)
		rest += stack->sums[n];
	return stack->bytes - rest;
}

static void set_size(struct stack *stack, uint32_t position, uint64_t size)
{
	uint64_t change =
		stack_weighted(stack, size) - stack_weighted(stack, stack->slots[position].size);
	size_t blocks = stack->room / BLOCK;

	stack->slots[position].size = size;
	stack->bytes += change;
	for (size_t n = position / BLOCK + 1; n <= blocks; n += n & -n)
		stack->sums[n] += change;
}

void stack_remove(struct stack *stack, uint32_t position)
{
	assert(position < stack->top && stack->slots[position].size != STACK_HOLE);
	set_size(stack, position, STACK_HOLE);
	stack->files--;
}

void stack_push(struct stack *stack, uint64_t hash, uint64_t size)
{
	uint32_t position = stack->top++;

	assert(position < stack->room);
	*find_cell(stack, hash) = position + 1;
	stack->slots[position] = (struct stack_slot){ hash, STACK_HOLE };
	set_size(stack, position, size);
	stack->files++;
}
