/* A cache's memory: the array of entries, its hash index, and the heap and tournament arrays. */
#pragma once

#include "policy.h"

int entries_init(struct cache *cache);
void entries_finish(struct cache *cache);

/* Empties all locations, and allocates those that `policy` uses. On failure nothing changes. */
int entries_prepare(struct cache *cache, const struct policy *policy);

/*
 * Returns a blank entry, in no location, for an id that has none; or NULL without memory. The array
 * may move, which invalidates all pointers to entries.
 */
struct entry *entry_create(struct cache *cache, uint64_t id);
/* Frees an entry that has been taken out of its location. */
void entry_destroy(struct cache *cache, struct entry *entry);

/* Takes an entry out of its location. */
void entry_detach(struct cache *cache, const struct entry *entry);

/* Takes an entry out of its location, and out of the cache's totals of files and bytes. */
void entry_take_out(struct cache *cache, const struct entry *entry);

/* Gives the memory back if there are no entries. */
void entries_shrink(struct cache *cache);

/* Multiplying spreads ids that count upward; the top bits then pick the bucket. */
static inline uint32_t *entries_bucket(const struct cache *cache, uint64_t id)
{
	uint64_t hash = (id ^ id >> 32) * 0x9e3779b97f4a7c15ULL;

	return &cache->buckets[(hash >> 32) * cache->slots >> 32];
}

static inline struct entry *entry_find(const struct cache *cache, uint64_t id)
{
	for (uint32_t i = *entries_bucket(cache, id); i; i = cache->entries[i].chain)
		if (cache->entries[i].id == id)
			return &cache->entries[i];
	return NULL;
}
