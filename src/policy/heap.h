/* A min-heap of entries, by a key that the policy gives them. Among equal keys the oldest wins. */
#pragma once

#include "policy.h"

struct heap_node {
	double key;
	uint32_t index;
} __attribute__((packed));

void heap_insert(struct cache *cache, struct entry *entry, double key);
void heap_remove(struct cache *cache, const struct entry *entry);
/*
 * Sets an entry's key. Call this after each request too, even with an unchanged key, because age
 * breaks ties.
 */
void heap_update(struct cache *cache, const struct entry *entry, double key);

static inline double heap_key(const struct cache *cache, const struct entry *entry)
{
	return cache->heap[entry->position].key;
}

/* Returns the entry with the lowest key. Can serve as policy.victim. */
struct entry *heap_lowest(struct cache *cache, const struct entry *ghost);
