/*
 * Least Recently/Frequently Used (Lee and others), weighted for the goal: evicts the lowest heat ×
 * cost of a miss / size. A new file first passes through a small LRU window, where it has time to
 * be asked for again.
 */
#include <math.h>

#include "heap.h"
#include "queue.h"

#define WINDOW	     LOCATION_QUEUE
#define WINDOW_SHARE 0.1

static double key_of(const struct cache *cache, const struct entry *entry)
{
	uint64_t size = entry->size ?: 1;

	return entry->heat + log2(miss_cost_of(cache->cost, size) / (double)size);
}

static void trim_window(struct cache *cache)
{
	while (cache->locations[WINDOW].bytes > share_of(cache->capacity, WINDOW_SHARE)) {
		struct entry *entry = queue_first(cache, WINDOW);

		queue_remove(cache, entry);
		heap_insert(cache, entry, key_of(cache, entry));
	}
}

static void lrfu_insert(struct cache *cache, struct entry *entry, enum location from)
{
	queue_append(cache, entry, WINDOW);
	trim_window(cache);
}

static void lrfu_update(struct cache *cache, struct entry *entry)
{
	if (entry->location == WINDOW)
		queue_move(cache, entry, WINDOW);
	else
		heap_update(cache, entry, key_of(cache, entry));
}

/* Files may have grown in the window, or the cache may have shrunk. */
static struct entry *lrfu_victim(struct cache *cache, const struct entry *ghost)
{
	trim_window(cache);
	if (!cache->locations[LOCATION_HEAP].count)
		return queue_first(cache, WINDOW);
	return heap_lowest(cache, ghost);
}

const struct policy policy_lrfu = {
	.name = "lrfu",
	.locations = LOCATION_BIT(WINDOW) | LOCATION_BIT(LOCATION_HEAP),
	.uses_history = true,
	.uses_heat = true,
	.insert = lrfu_insert,
	.hit = lrfu_update,
	.resized = lrfu_update,
	.victim = lrfu_victim,
};
