/*
 * Least Frequently Used: evicts the file with the fewest requests, and of equal counts the least
 * recently used. A file's count is forgotten at eviction.
 */
#include "heap.h"

static void lfu_insert(struct cache *cache, struct entry *entry, enum location from)
{
	heap_insert(cache, entry, entry->count);
}

static void lfu_hit(struct cache *cache, struct entry *entry)
{
	heap_update(cache, entry, entry->count);
}

const struct policy policy_lfu = {
	.name = "lfu",
	.locations = LOCATION_BIT(LOCATION_HEAP),
	.insert = lfu_insert,
	.hit = lfu_hit,
	.victim = heap_lowest,
};
