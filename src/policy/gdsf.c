/*
 * Greedy-Dual-Size-Frequency (Cherkasova): evicts the lowest L + requests / size. L, the memo, is
 * the key of the last victim, so keys that are not renewed are overtaken.
 */
#include "heap.h"

static double key_of(const struct cache *cache, const struct entry *entry)
{
	return cache->memo + entry->count / MAX((double)entry->size, 1);
}

static void gdsf_insert(struct cache *cache, struct entry *entry, enum place from)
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

	cache->memo = heap_key(cache, victim);
	return victim;
}

const struct policy policy_gdsf = {
	.name = "gdsf",
	.places = PLACE_BIT(PLACE_HEAP),
	.insert = gdsf_insert,
	.hit = gdsf_update,
	.resized = gdsf_update,
	.victim = gdsf_victim,
};
