#include "history.h"

#include <math.h>

#include "entries.h"
#include "queue.h"

/* In capacities: of bytes admitted, of bytes requested, and of the sizes of evicted files. */
#define HEAT_HALF_LIFE 16
#define BURST_LENGTH   0.25
#define HISTORY_LENGTH 4

static double capacities(const struct cache *cache, uint64_t bytes)
{
	return (double)bytes / MAX((double)cache->capacity, 1);
}

void history_note_admission(struct cache *cache, uint64_t size)
{
	cache->half_lives += MIN(capacities(cache, size), 1) / HEAT_HALF_LIFE;
}

/* Requests in a burst say little about the long run, so they count for less than one each. */
void history_add_heat(const struct cache *cache, struct entry *entry)
{
	double weight, heat;

	if (!entry->count) {
		entry->heat = cache->half_lives;
		return;
	}
	weight = MIN(capacities(cache, cache->gap) / BURST_LENGTH, 1);
	heat = exp2(entry->heat - cache->half_lives) + weight;
	if (heat > 0)
		entry->heat = cache->half_lives + log2(heat);
}

void history_estimate_heat(const struct cache *cache, struct entry *entry)
{
	double age = capacities(cache, cache->requested_bytes - entry->seen_bytes);

	entry->heat = cache->half_lives + log2(MAX(entry->count, 1)) - age / HEAT_HALF_LIFE;
}

static void remember(struct cache *cache, struct entry *entry)
{
	if (cache->versatile || cache->policy->uses_history)
		queue_append(cache, entry, LOCATION_HISTORY);
	else
		entry_destroy(cache, entry);
}

void history_retire(struct cache *cache, struct entry *entry)
{
	enum location location = cache->policy->ghost_location
					 ? cache->policy->ghost_location(entry)
					 : LOCATION_FREE;

	entry->mark = 0;
	if (location == LOCATION_FREE)
		remember(cache, entry);
	else
		queue_append(cache, entry, location);
}

static struct entry *surplus_ghost(const struct cache *cache)
{
	const struct location_list *history = &cache->locations[LOCATION_HISTORY];
	uint32_t first = cache->locations[LOCATION_GHOST].count;
	uint32_t second = cache->locations[LOCATION_SECOND_GHOST].count;
	uint64_t bytes = history->bytes + cache->locations[LOCATION_GHOST].bytes +
			 cache->locations[LOCATION_SECOND_GHOST].bytes;

	if (history->count + first + second > MAX(cache->ghost_allowance, cache->files / 4))
		return queue_first(cache, LOCATION_HISTORY)
			       ?: queue_first(cache, first > second ? LOCATION_GHOST
								    : LOCATION_SECOND_GHOST);
	return bytes / HISTORY_LENGTH > cache->capacity ? queue_first(cache, LOCATION_HISTORY)
							: NULL;
}

void history_trim(struct cache *cache)
{
	struct entry *ghost;

	while (cache->policy->spare_ghost && (ghost = cache->policy->spare_ghost(cache))) {
		queue_remove(cache, ghost);
		remember(cache, ghost);
	}
	while ((ghost = surplus_ghost(cache))) {
		queue_remove(cache, ghost);
		entry_destroy(cache, ghost);
	}
}
