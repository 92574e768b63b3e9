#include "entries.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "heap.h"
#include "queue.h"
#include "tournament.h"

#define FIRST_SLOTS 16
#define MAX_SLOTS   ((uint32_t)1 << 31)

int entries_init(struct cache *cache)
{
	cache->slots = FIRST_SLOTS;
	cache->unused = 1;
	cache->entries = calloc(cache->slots, sizeof(*cache->entries));
	cache->buckets = calloc(cache->slots, sizeof(*cache->buckets));
	if (!cache->entries || !cache->buckets)
		return -ENOMEM;
	return entries_prepare(cache, cache->policy);
}

void entries_finish(struct cache *cache)
{
	free(cache->entries);
	free(cache->buckets);
	free(cache->heap);
	free(cache->matches);
}

int entries_prepare(struct cache *cache, const struct policy *policy)
{
	bool needs_heap = policy->locations & LOCATION_BIT(LOCATION_HEAP);
	bool needs_matches = policy->locations & LOCATION_BIT(LOCATION_TOURNAMENT);
	struct heap_node *heap = needs_heap ? calloc(cache->slots, sizeof(*heap)) : NULL;
	struct match *matches =
		needs_matches ? calloc(tournament_matches(cache->slots), sizeof(*matches)) : NULL;

	if ((needs_heap && !heap) || (needs_matches && !matches)) {
		free(heap);
		free(matches);
		return -ENOMEM;
	}
	free(cache->heap);
	free(cache->matches);
	cache->heap = heap;
	cache->matches = matches;
	memset(cache->locations, 0, sizeof(cache->locations));
	return 0;
}

static void add_to_bucket(struct cache *cache, struct entry *entry)
{
	uint32_t *bucket = entries_bucket(cache, entry->id);

	entry->chain = *bucket;
	*bucket = entry_index(cache, entry);
}

/* An array that is longer than cache.slots says does no harm, so this may fail halfway. */
static int resize_arrays(struct cache *cache, uint32_t slots)
{
	void *array = reallocarray(cache->entries, slots, sizeof(*cache->entries));

	if (!array)
		return -ENOMEM;
	cache->entries = array;
	array = reallocarray(cache->buckets, slots, sizeof(*cache->buckets));
	if (!array)
		return -ENOMEM;
	cache->buckets = array;
	if (cache->heap) {
		array = reallocarray(cache->heap, slots, sizeof(*cache->heap));
		if (!array)
			return -ENOMEM;
		cache->heap = array;
	}
	if (cache->matches) {
		array = calloc(tournament_matches(slots), sizeof(*cache->matches));
		if (!array)
			return -ENOMEM;
		free(cache->matches);
		cache->matches = array;
	}
	return 0;
}

/* Doubles the arrays, and rebuilds the hash index from every entry. */
static int grow(struct cache *cache)
{
	assert(!cache->free);
	if (cache->slots == MAX_SLOTS || resize_arrays(cache, cache->slots * 2) < 0)
		return -ENOMEM;
	cache->slots *= 2;
	memset(cache->buckets, 0, cache->slots * sizeof(*cache->buckets));
	for (uint32_t i = 1; i < cache->unused; i++)
		add_to_bucket(cache, &cache->entries[i]);
	return 0;
}

struct entry *entry_create(struct cache *cache, uint64_t id)
{
	struct entry *entry;

	assert(!entry_find(cache, id));
	if (cache->free) {
		entry = &cache->entries[cache->free];
		cache->free = entry->chain;
	} else {
		if (cache->unused == cache->slots && grow(cache) < 0)
			return NULL;
		entry = &cache->entries[cache->unused++];
	}
	*entry = (struct entry){ .id = id };
	add_to_bucket(cache, entry);
	return entry;
}

void entry_destroy(struct cache *cache, struct entry *entry)
{
	uint32_t index = entry_index(cache, entry);
	uint32_t *link = entries_bucket(cache, entry->id);

	while (*link != index)
		link = &cache->entries[*link].chain;
	*link = entry->chain;
	entry->location = LOCATION_FREE;
	entry->chain = cache->free;
	cache->free = index;
}

void entry_detach(struct cache *cache, const struct entry *entry)
{
	if (entry->location == LOCATION_HEAP)
		heap_remove(cache, entry);
	else if (entry->location == LOCATION_TOURNAMENT)
		tournament_remove(cache, entry);
	else
		queue_remove(cache, entry);
}

void entry_take_out(struct cache *cache, const struct entry *entry)
{
	if (entry_is_cached(entry)) {
		assert(cache->files > 0);
		cache->bytes -= entry->size;
		cache->files--;
	}
	entry_detach(cache, entry);
}

void entries_shrink(struct cache *cache)
{
	for (enum location location = LOCATION_QUEUE; location < LOCATION_COUNT; location++)
		if (cache->locations[location].count)
			return;
	(void)resize_arrays(cache, FIRST_SLOTS);
	cache->slots = FIRST_SLOTS;
	cache->unused = 1;
	cache->free = 0;
	memset(cache->buckets, 0, cache->slots * sizeof(*cache->buckets));
}
