/* First In, First Out: evicts the file that was admitted earliest. Hits change nothing. */
#include "queue.h"

static void fifo_insert(struct cache *cache, struct entry *entry, enum location from)
{
	queue_append(cache, entry, LOCATION_QUEUE);
}

static struct entry *fifo_victim(struct cache *cache, const struct entry *ghost)
{
	return queue_first(cache, LOCATION_QUEUE);
}

const struct policy policy_fifo = {
	.name = "fifo",
	.locations = LOCATION_BIT(LOCATION_QUEUE),
	.insert = fifo_insert,
	.victim = fifo_victim,
};
