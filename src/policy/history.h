/*
 * What a cache remembers: the facts about each file, and the ghosts of evicted files. One fact is
 * heat, a count of the file's requests that halves as new bytes enter the cache.
 */
#pragma once

#include "policy.h"

/* Fades the heat of all files, because `size` bytes have entered the cache. */
void history_note_admission(struct cache *cache, uint64_t size);
/* Adds one request to an entry's heat. */
void history_add_heat(const struct cache *cache, struct entry *entry);
/* Estimates heat from the count and age of an entry whose heat was not tracked. */
void history_estimate_heat(const struct cache *cache, struct entry *entry);

static inline bool history_follows_heat(const struct cache *cache)
{
	return cache->versatile || cache->policy->uses_heat;
}

static inline void history_note_request(struct cache *cache, struct entry *entry)
{
	cache->gap = entry->count ? cache->requested_bytes - entry->seen_bytes : UINT64_MAX;
	if (history_follows_heat(cache))
		history_add_heat(cache, entry);
	entry->seen = cache->requests;
	entry->seen_bytes = cache->requested_bytes;
	entry->count += entry->count < UINT32_MAX;
}

/*
 * Turns an entry into a ghost, or destroys the entry if no ghost is wanted. The entry has been
 * taken out of its location, but its `location` field still names that location.
 */
void history_retire(struct cache *cache, struct entry *entry);

/* Drops the ghosts that are past their limits. */
void history_trim(struct cache *cache);
