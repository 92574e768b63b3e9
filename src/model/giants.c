#include "giants.h"

#include <string.h>

void giants_offer(struct giants *giants, const struct stack *stack, uint32_t position)
{
	uint64_t size = stack->slots[position].size, bar = stack->bytes / GIANTS_SHARE;
	size_t place;

	while (giants->count && giants->list[giants->count - 1].size <= bar) {
		giants->count--;
		giants->largest_other =
			MAX(giants->largest_other, giants->list[giants->count].size);
	}
	if (size <= bar || giants->count == GIANTS_SHARE) {
		giants->largest_other = MAX(giants->largest_other, size);
		return;
	}
	for (place = giants->count++; place && giants->list[place - 1].size < size; place--)
		giants->list[place] = giants->list[place - 1];
	giants->list[place] = (struct giant){ size, position };
}

void giants_rebuild(struct giants *giants, const struct stack *stack)
{
	giants->count = 0;
	giants->largest_other = 0;
	for (uint32_t position = 0; position < stack->top; position++)
		giants_offer(giants, stack, position);
}

void giants_remove(struct giants *giants, uint32_t position)
{
	for (size_t i = 0; i < giants->count; i++) {
		if (giants->list[i].position == position) {
			giants->count--;
			memmove(&giants->list[i], &giants->list[i + 1],
				(giants->count - i) * sizeof(*giants->list));
			return;
		}
	}
}
