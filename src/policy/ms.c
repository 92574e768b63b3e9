/* Most Size: evicts the largest file, and of equal sizes the least recently used. */
#include "heap.h"

static void ms_insert(struct cache *cache, struct entry *entry, enum location from)
{
	heap_insert(cache, entry, -(double)entry->size);
}

static void ms_update(struct cache *cache, struct entry *entry)
{
	heap_update(cache, entry, -(double)entry->size);
}

const struct policy policy_ms = {
	.name = "ms",
	.locations = LOCATION_BIT(LOCATION_HEAP),
	.insert = ms_insert,
	.hit = ms_update,
	.resized = ms_update,
	.victim = heap_lowest,
};
