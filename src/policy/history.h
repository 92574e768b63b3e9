/* What a cache remembers: the facts about each file, and the files that it has evicted. */
#pragma once

#include "policy.h"

/* A file enters the cache: that is what makes heat fade. */
void history_note_admission(struct cache *cache, uint64_t size);
void history_add_heat(const struct cache *cache, struct entry *entry);
/* For a file whose heat was not followed. */
void history_guess_heat(const struct cache *cache, struct entry *entry);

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
 * Makes a ghost of an entry that has left its place, or destroys it if nothing wants one. Its
 * `place` still says where it was.
 */
void history_retire(struct cache *cache, struct entry *entry);

/* Drops the ghosts that are past their limits. */
void history_trim(struct cache *cache);
