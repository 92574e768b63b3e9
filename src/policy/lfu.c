/* Least Frequently Used. A count is forgotten at eviction. Of equal counts, the oldest goes. */
#include "heap.h"

static void lfu_insert(struct cache *cache, struct entry *entry, enum place from)
{
	heap_insert(cache, entry, entry->count);
}

static void lfu_hit(struct cache *cache, struct entry *entry)
{
	heap_update(cache, entry, entry->count);
}

const struct policy policy_lfu = {
	.name = "lfu",
	.places = PLACE_BIT(PLACE_HEAP),
	.insert = lfu_insert,
	.hit = lfu_hit,
	.victim = heap_lowest,
};
