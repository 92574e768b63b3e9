/* First In, First Out. */
#include "queue.h"

static void fifo_insert(struct cache *cache, struct entry *entry, enum place from)
{
	queue_append(cache, entry, PLACE_QUEUE);
}

static struct entry *fifo_victim(struct cache *cache, const struct entry *ghost)
{
	return queue_first(cache, PLACE_QUEUE);
}

const struct policy policy_fifo = {
	.name = "fifo",
	.places = PLACE_BIT(PLACE_QUEUE),
	.insert = fifo_insert,
	.victim = fifo_victim,
};
