/* Entries by a key that the policy gives them: lowest first, and among equals the oldest. */
#pragma once

#include "policy.h"

struct heap_node {
	double key;
	uint32_t index;
} __attribute__((packed));

void heap_insert(struct cache *cache, struct entry *entry, double key);
void heap_remove(struct cache *cache, const struct entry *entry);
/* Also needed, with the same key, when the entry has been requested. */
void heap_update(struct cache *cache, const struct entry *entry, double key);

static inline double heap_key(const struct cache *cache, const struct entry *entry)
{
	return cache->heap[entry->position].key;
}

/* Fits policy.victim. */
struct entry *heap_lowest(struct cache *cache, const struct entry *ghost);
