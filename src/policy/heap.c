#include "heap.h"

#include <assert.h>

/* Four children share a cache line, and halve the depth. */
#define CHILDREN 4

static bool goes_before(const struct cache *cache, struct heap_node a, struct heap_node b)
{
	if (a.key != b.key)
		return a.key < b.key;
	return entry_is_older(&cache->entries[a.index], &cache->entries[b.index]);
}

static void put(struct cache *cache, size_t position, struct heap_node node)
{
	cache->heap[position] = node;
	cache->entries[node.index].position = position;
}

static size_t lowest_child(const struct cache *cache, size_t first, size_t count)
{
	size_t lowest = first, end = MIN(first + CHILDREN, count);

	for (size_t child = first + 1; child < end; child++)
		if (goes_before(cache, cache->heap[child], cache->heap[lowest]))
			lowest = child;
	return lowest;
}

/* Moves the hole at `position` to where `node` belongs, and fills it. */
static void sift(struct cache *cache, size_t position, struct heap_node node)
{
	size_t count = cache->locations[LOCATION_HEAP].count;

	while (position) {
		size_t parent = (position - 1) / CHILDREN;

		if (!goes_before(cache, node, cache->heap[parent]))
			break;
		put(cache, position, cache->heap[parent]);
		position = parent;
	}
	while (position * CHILDREN + 1 < count) {
		size_t child = lowest_child(cache, position * CHILDREN + 1, count);

		if (!goes_before(cache, cache->heap[child], node))
			break;
		put(cache, position, cache->heap[child]);
		position = child;
	}
	put(cache, position, node);
}

void heap_insert(struct cache *cache, struct entry *entry, double key)
{
	location_enter(cache, entry, LOCATION_HEAP);
	entry->position = cache->locations[LOCATION_HEAP].count - 1;
	heap_update(cache, entry, key);
}

void heap_remove(struct cache *cache, const struct entry *entry)
{
	uint32_t last = cache->locations[LOCATION_HEAP].count - 1;

	assert(entry->location == LOCATION_HEAP);
	assert(cache->heap[entry->position].index == entry_index(cache, entry));
	location_leave(cache, entry);
	if (entry->position != last)
		sift(cache, entry->position, cache->heap[last]);
}

void heap_update(struct cache *cache, const struct entry *entry, double key)
{
	sift(cache, entry->position, (struct heap_node){ key, entry_index(cache, entry) });
}

struct entry *heap_lowest(struct cache *cache, const struct entry *ghost)
{
	assert(cache->locations[LOCATION_HEAP].count > 0);
	return &cache->entries[cache->heap[0].index];
}
