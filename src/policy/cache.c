#include <larder/cache.h>

#include <errno.h>
#include <stdlib.h>

#include "entries.h"
#include "queue.h"

/* Ghosts are limited to the larger of this many, and a quarter of the cached files. */
#define GHOST_ALLOWANCE 262144
/* Refusals from files already known to be busy, after which a clean-up turns to the others. */
#define BUSY_RETRIES 8

struct cache *cache_create(const struct policy *policy, uint64_t capacity, cache_evict_fn *evict,
			   void *context)
{
	struct cache *cache = malloc(sizeof(*cache));

	if (!cache)
		return NULL;
	*cache = (struct cache){
		.policy = policy,
		.capacity = capacity,
		.evict = evict,
		.context = context,
	};
	if (entries_init(cache) < 0) {
		cache_destroy(cache);
		return NULL;
	}
	return cache;
}

void cache_destroy(struct cache *cache)
{
	if (!cache)
		return;
	entries_finish(cache);
	free(cache);
}

const struct policy *cache_policy(const struct cache *cache)
{
	return cache->policy;
}

uint64_t cache_bytes(const struct cache *cache)
{
	return cache->bytes;
}

uint32_t cache_files(const struct cache *cache)
{
	return cache->files;
}

void cache_set_capacity(struct cache *cache, uint64_t capacity)
{
	cache->capacity = capacity;
}

static void adopt(struct cache *cache, struct entry *entry)
{
	entry->mark = 0;
	if (cache->policy->adopt)
		cache->policy->adopt(cache, entry);
	else
		cache->policy->insert(cache, entry, PLACE_FREE);
}

static enum place ghost_place(const struct cache *cache, const struct entry *entry)
{
	return cache->policy->ghost_place ? cache->policy->ghost_place(entry) : PLACE_FREE;
}

/* Of an entry that has left its place. */
static void retire(struct cache *cache, struct entry *entry, enum place place)
{
	entry->mark = 0;
	if (place == PLACE_FREE)
		entry_destroy(cache, entry);
	else
		queue_append(cache, entry, place);
}

static void drop(struct cache *cache, struct entry *entry, enum place ghost)
{
	if (entry_is_cached(entry)) {
		cache->bytes -= entry->size;
		cache->files--;
	}
	entry_unplace(cache, entry);
	retire(cache, entry, ghost);
}

static int compare_ages(const void *a, const void *b, void *context)
{
	const struct entry *entries = context;

	return entry_is_older(&entries[*(const uint32_t *)a], &entries[*(const uint32_t *)b]) ? -1
											      : 1;
}

int cache_set_policy(struct cache *cache, const struct policy *policy)
{
	uint32_t *order, count = 0;

	if (policy == cache->policy)
		return 0;
	order = calloc(cache->unused, sizeof(*order));
	if (!order || entries_prepare(cache, policy) < 0) {
		free(order);
		return -ENOMEM;
	}
	cache->policy = policy;
	cache->memo = 0;
	for (uint32_t i = 1; i < cache->unused; i++)
		if (cache->entries[i].place != PLACE_FREE)
			order[count++] = i;
	qsort_r(order, count, sizeof(*order), compare_ages, cache->entries);
	for (uint32_t i = 0; i < count; i++) {
		struct entry *entry = &cache->entries[order[i]];

		if (entry_is_cached(entry))
			adopt(cache, entry);
		else
			retire(cache, entry, ghost_place(cache, entry));
	}
	free(order);
	return 0;
}

static void note_request(const struct cache *cache, struct entry *entry)
{
	entry->seen = cache->requests;
	entry->seen_bytes = cache->requested_bytes;
	entry->count += entry->count < UINT32_MAX;
}

bool cache_access(struct cache *cache, uint64_t id, uint64_t size)
{
	struct entry *entry = entry_find(cache, id);

	cache->requests++;
	cache->requested_bytes += MIN(size, CACHE_MAX_FILE_SIZE);
	if (!entry)
		return false;
	if (place_is_ghost(entry->place)) {
		if (cache->policy->ghost_hit)
			cache->policy->ghost_hit(cache, entry);
		return false;
	}
	if (entry->place == PLACE_BUSY) {
		queue_remove(cache, entry);
		adopt(cache, entry);
	}
	note_request(cache, entry);
	if (cache->policy->hit)
		cache->policy->hit(cache, entry);
	return true;
}

/* A file that cannot go waits outside the policy, where it is in no one's way. */
static bool try_evict(struct cache *cache, struct entry *entry)
{
	if (cache->evict && cache->evict(cache->context, entry->id) < 0) {
		entry_unplace(cache, entry);
		queue_append(cache, entry, PLACE_BUSY);
		return false;
	}
	drop(cache, entry, ghost_place(cache, entry));
	return true;
}

/* Tries the first `count` busy files, until so many have refused. Returns how many are untried. */
static uint32_t retry_busy(struct cache *cache, uint64_t goal, uint32_t count, uint32_t refusals)
{
	for (; count && refusals && cache->bytes > goal; count--)
		refusals -= !try_evict(cache, queue_first(cache, PLACE_BUSY));
	return count;
}

uint64_t cache_make_room(struct cache *cache, uint64_t id, uint64_t bytes)
{
	const struct group *busy = &cache->places[PLACE_BUSY];
	const struct entry *ghost = entry_find(cache, id);
	uint64_t before = cache->bytes, goal = before - MIN(bytes, before);
	uint32_t untried = retry_busy(cache, goal, busy->count, BUSY_RETRIES);

	if (ghost && !place_is_ghost(ghost->place))
		ghost = NULL;
	while (cache->bytes > goal && cache->files > busy->count)
		try_evict(cache, cache->policy->victim(cache, ghost));
	retry_busy(cache, goal, untried, UINT32_MAX);
	return before - cache->bytes;
}

static struct entry *spare_ghost(struct cache *cache)
{
	uint32_t first = cache->places[PLACE_GHOST].count;
	uint32_t second = cache->places[PLACE_SECOND_GHOST].count;

	if (first + second > MAX(GHOST_ALLOWANCE, cache->files / 4))
		return queue_first(cache, first > second ? PLACE_GHOST : PLACE_SECOND_GHOST);
	return cache->policy->spare_ghost ? cache->policy->spare_ghost(cache) : NULL;
}

static void resize(struct cache *cache, struct entry *entry, uint64_t size)
{
	if (size == entry->size)
		return;
	cache->bytes += size - entry->size;
	cache->places[entry->place].bytes += size - entry->size;
	entry->size = size;
	if (entry->place != PLACE_BUSY && cache->policy->resized)
		cache->policy->resized(cache, entry);
}

int cache_admit(struct cache *cache, uint64_t id, uint64_t size)
{
	struct entry *entry = entry_find(cache, id);

	size = MIN(size, CACHE_MAX_FILE_SIZE);
	if (entry && entry_is_cached(entry)) {
		resize(cache, entry, size);
		return 0;
	}
	if (entry)
		queue_remove(cache, entry);
	else
		entry = entry_create(cache, id);
	if (!entry)
		return -ENOMEM;
	entry->size = size;
	entry->mark = 0;
	note_request(cache, entry);
	cache->bytes += size;
	cache->files++;
	cache->policy->insert(cache, entry, entry->place);

	/* Not at eviction: that could drop the ghost of the file that the room is for. */
	while ((entry = spare_ghost(cache)))
		drop(cache, entry, PLACE_FREE);
	return 0;
}

void cache_forget(struct cache *cache, uint64_t id)
{
	struct entry *entry = entry_find(cache, id);

	if (entry)
		drop(cache, entry, PLACE_FREE);
}

void cache_filter(struct cache *cache, bool (*keep)(void *context, uint64_t id, bool cached),
		  void *context)
{
	for (uint32_t i = 1; i < cache->unused; i++) {
		struct entry *entry = &cache->entries[i];

		if (entry->place != PLACE_FREE && !keep(context, entry->id, entry_is_cached(entry)))
			drop(cache, entry, PLACE_FREE);
	}
}
