/* Queues of entries: in at the end, out at the front. */
#pragma once

#include "policy.h"

static inline struct entry *queue_first(const struct cache *cache, enum place place)
{
	uint32_t first = cache->places[place].first;

	return first ? &cache->entries[first] : NULL;
}

static inline struct entry *queue_last(const struct cache *cache, enum place place)
{
	uint32_t last = cache->places[place].last;

	return last ? &cache->entries[last] : NULL;
}

static inline struct entry *queue_next(const struct cache *cache, const struct entry *entry)
{
	return entry->next ? &cache->entries[entry->next] : NULL;
}

static inline void queue_append(struct cache *cache, struct entry *entry, enum place place)
{
	struct group *queue = &cache->places[place];
	uint32_t index = entry_index(cache, entry);

	entry->prev = queue->last;
	entry->next = 0;
	*(queue->last ? &cache->entries[queue->last].next : &queue->first) = index;
	queue->last = index;
	place_enter(cache, entry, place);
}

static inline void queue_remove(struct cache *cache, const struct entry *entry)
{
	struct group *queue = &cache->places[entry->place];

	*(entry->prev ? &cache->entries[entry->prev].next : &queue->first) = entry->next;
	*(entry->next ? &cache->entries[entry->next].prev : &queue->last) = entry->prev;
	place_leave(cache, entry);
}

/* From any queue to the end of any queue. */
static inline void queue_move(struct cache *cache, struct entry *entry, enum place place)
{
	queue_remove(cache, entry);
	queue_append(cache, entry, place);
}
