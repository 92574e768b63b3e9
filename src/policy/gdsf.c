/*
 * Greedy-Dual-Size-Frequency (Cherkasova): evicts the file with the lowest key, which is set to L +
 * requests / size at each request. L, kept in policy_value, is the key of the last victim. L rises
 * over time, so newer files overtake a file that is no longer requested.
 */
#include "heap.h"

static double key_of(const struct cache *cache, const struct entry *entry)
{
	return cache->policy_value + entry->count / MAX((double)entry->size, 1);
}

static void gdsf_insert(struct cache *cache, struct entry *entry, enum location from)
{
	heap_insert(cache, entry, key_of(cache, entry));
}

static void gdsf_update(struct cache *cache, struct entry *entry)
{
	heap_update(cache, entry, key_of(cache, entry));
}

static struct entry *gdsf_victim(struct cache *cache, const struct entry *ghost)
{
	struct entry *victim = heap_lowest(cache, ghost);

	cache->policy_value = heap_key(cache, victim);
	return victim;
}

const struct policy policy_gdsf = {
	.name = "gdsf",
	.locations = LOCATION_BIT(LOCATION_HEAP),
	.insert = gdsf_insert,
	.hit = gdsf_update,
	.resized = gdsf_update,
	.victim = gdsf_victim,
};
