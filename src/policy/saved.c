/* A cache as a stream: its policy and clocks, then each location with its entries in order. */
#include <errno.h>
#include <float.h>

#include "entries.h"
#include "heap.h"
#include "history.h"
#include "queue.h"
#include "tournament.h"

#define MAX_LOG_HEAT 64

static void save_entry(const struct cache *cache, const struct entry *entry, struct stream *stream)
{
	stream_put(stream, entry->id);
	stream_put(stream, entry->size);
	stream_put(stream, entry->mark);
	stream_put(stream, cache->requests - entry->seen);
	stream_put(stream, cache->requested_bytes - entry->seen_bytes);
	stream_put(stream, entry->count);
	if (history_follows_heat(cache))
		stream_put_double(stream, entry->heat);
	if (entry->location == LOCATION_HEAP)
		stream_put_double(stream, heap_key(cache, entry));
}

static void save_location(const struct cache *cache, enum location location, struct stream *stream)
{
	const struct entry *entry;

	stream_put(stream, cache->locations[location].count);
	if (!cache->locations[location].count)
		return;
	if (location == LOCATION_HEAP || location == LOCATION_TOURNAMENT) {
		for (entry = cache->entries; entry < cache->entries + cache->unused; entry++)
			if (entry->location == location)
				save_entry(cache, entry, stream);
		return;
	}
	for (entry = queue_first(cache, location); entry; entry = queue_next(cache, entry))
		save_entry(cache, entry, stream);
}

void cache_save(const struct cache *cache, struct stream *stream)
{
	stream_put_text(stream, cache->policy->name);
	stream_put(stream, cache->versatile);
	stream_put_double(stream, cache->cost.per_file);
	stream_put_double(stream, cache->cost.per_byte);
	stream_put_double(stream, cache->half_lives);
	stream_put_double(stream, cache->policy_value);
	stream_put(stream, cache->requests);
	stream_put(stream, cache->requested_bytes);
	for (enum location location = LOCATION_QUEUE; location < LOCATION_COUNT; location++)
		save_location(cache, location, stream);
}

static void load_entry(struct cache *cache, enum location location, struct stream *stream)
{
	uint64_t id = stream_get(stream, UINT64_MAX);
	struct entry *entry;

	if (entry_find(cache, id)) {
		stream_fail(stream, -EBADMSG);
		return;
	}
	entry = entry_create(cache, id);
	if (!entry) {
		stream_fail(stream, -ENOMEM);
		return;
	}
	entry->size = stream_get(stream, CACHE_MAX_FILE_SIZE);
	entry->mark = stream_get(stream, UINT8_MAX);
	entry->seen = cache->requests - stream_get(stream, cache->requests);
	entry->seen_bytes = cache->requested_bytes - stream_get(stream, cache->requested_bytes);
	entry->count = stream_get(stream, UINT32_MAX);
	if (history_follows_heat(cache))
		entry->heat = stream_get_double(stream, -FLT_MAX, cache->half_lives + MAX_LOG_HEAT);
	if (location == LOCATION_HEAP)
		heap_insert(cache, entry, stream_get_double(stream, -DBL_MAX, DBL_MAX));
	else if (location == LOCATION_TOURNAMENT)
		tournament_insert(cache, entry, LOCATION_FREE);
	else
		queue_append(cache, entry, location);
	if (entry_is_cached(entry)) {
		cache->bytes += entry->size;
		cache->files++;
	}
}

int cache_load(struct cache *cache, struct stream *stream)
{
	const struct policy *policy;
	char name[32];

	stream_get_text(stream, name, sizeof(name));
	policy = policy_find(name);
	if (!policy)
		return stream_fail(stream, -EPROTONOSUPPORT);
	if (entries_prepare(cache, policy) < 0)
		return stream_fail(stream, -ENOMEM);
	cache->policy = policy;
	cache->versatile = stream_get(stream, true);
	cache->cost.per_file = stream_get_double(stream, 0, FLT_MAX);
	cache->cost.per_byte = stream_get_double(stream, 0, FLT_MAX);
	cache->half_lives = stream_get_double(stream, 0, FLT_MAX);
	cache->policy_value = stream_get_double(stream, -DBL_MAX, DBL_MAX);
	cache->requests = stream_get(stream, INT64_MAX);
	cache->requested_bytes = stream_get(stream, INT64_MAX);
	for (enum location location = LOCATION_QUEUE; location < LOCATION_COUNT; location++) {
		bool used = location == LOCATION_BUSY || location == LOCATION_HISTORY ||
			    policy->locations & LOCATION_BIT(location);

		for (uint32_t n = stream_get(stream, used ? UINT32_MAX : 0); n && !stream->error;
		     n--)
			load_entry(cache, location, stream);
	}
	return stream->error;
}
