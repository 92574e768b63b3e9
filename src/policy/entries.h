/* A cache's memory: one array of entries, their index by id, and the room that places need. */
#pragma once

#include "policy.h"

int entries_init(struct cache *cache);
void entries_finish(struct cache *cache);

/* Makes the places of `policy` ready, and empty. On failure nothing changes. */
int entries_prepare(struct cache *cache, const struct policy *policy);

/* A blank entry in no place, or NULL. All entries may move. */
struct entry *entry_create(struct cache *cache, uint64_t id);
/* Of an entry that has left its place. */
void entry_destroy(struct cache *cache, struct entry *entry);

/* Takes an entry out of whatever place it is in. */
void entry_unplace(struct cache *cache, const struct entry *entry);

/* The same, and out of the cache's totals. */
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
