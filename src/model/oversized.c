#include "oversized.h"

#include <string.h>

void oversized_offer(struct oversized_files *oversized, const struct stack *stack,
		     uint32_t position)
{
	uint64_t size = stack->slots[position].size, bar = stack->bytes / OVERSIZED_SHARE;
	size_t index;

	while (oversized->count && oversized->list[oversized->count - 1].size <= bar) {
		oversized->count--;
		oversized->largest_other =
			MAX(oversized->largest_other, oversized->list[oversized->count].size);
	}
	if (size <= bar || oversized->count == OVERSIZED_SHARE) {
		oversized->largest_other = MAX(oversized->largest_other, size);
		return;
	}
	for (index = oversized->count++; index && oversized->list[index - 1].size < size; index--)
		oversized->list[index] = oversized->list[index - 1];
	oversized->list[index] = (struct oversized_file){ size, position };
}

void oversized_rebuild(struct oversized_files *oversized, const struct stack *stack)
{
	oversized->count = 0;
	oversized->largest_other = 0;
	for (uint32_t position = 0; position < stack->top; position++)
		oversized_offer(oversized, stack, position);
}

void oversized_remove(struct oversized_files *oversized, uint32_t position)
{
	for (size_t i = 0; i < oversized->count; i++) {
		if (oversized->list[i].position == position) {
			oversized->count--;
			memmove(&oversized->list[i], &oversized->list[i + 1],
				(oversized->count - i) * sizeof(*oversized->list));
			return;
		}
	}
}
