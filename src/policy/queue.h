/* Queues of entries: in at the end, out at the front. */
#pragma once

#include <assert.h>

#include "policy.h"

static inline struct entry *queue_first(const struct cache *cache, enum location location)
{
	uint32_t first = cache->locations[location].first;

	return first ? &cache->entries[first] : NULL;
}

static inline struct entry *queue_last(const struct cache *cache, enum location location)
{
	uint32_t last = cache->locations[location].last;

	return last ? &cache->entries[last] : NULL;
}

static inline struct entry *queue_next(const struct cache *cache, const struct entry *entry)
{
	return entry->next ? &cache->entries[entry->next] : NULL;
}

static inline void queue_append(struct cache *cache, struct entry *entry, enum location location)
{
	struct location_list *queue = &cache->locations[location];
	uint32_t index = entry_index(cache, entry);

	assert(location != LOCATION_HEAP && location != LOCATION_TOURNAMENT);
	entry->prev = queue->last;
	entry->next = 0;
	*(queue->last ? &cache->entries[queue->last].next : &queue->first) = index;
	queue->last = index;
	location_enter(cache, entry, location);
}

static inline void queue_remove(struct cache *cache, const struct entry *entry)
{
	struct location_list *queue = &cache->locations[entry->location];

	assert(entry->location != LOCATION_HEAP && entry->location != LOCATION_TOURNAMENT);
	assert(entry->prev || queue->first == entry_index(cache, entry));
	*(entry->prev ? &cache->entries[entry->prev].next : &queue->first) = entry->next;
	*(entry->next ? &cache->entries[entry->next].prev : &queue->last) = entry->prev;
	location_leave(cache, entry);
}

/* Moves an entry from its queue to the end of the queue `location`, which may be the same. */
static inline void queue_move(struct cache *cache, struct entry *entry, enum location location)
{
	queue_remove(cache, entry);
	queue_append(cache, entry, location);
}
