/* The operations of a cache that are common to all policies. */
#include <larder/policy/cache.h>

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#include <larder/base/clock.h>

#include "entries.h"
#include "history.h"
#include "levels.h"
#include "queue.h"

/* Refusals from files already known to be busy, after which a clean-up turns to the others. */
#define BUSY_RETRIES 8
#define LEDGER_RETRY (60 * SECOND)

struct cache *cache_create(const struct cache_settings *settings, cache_evict_fn *evict,
			   void *context)
{
	struct cache *cache = malloc(sizeof(*cache));

	if (!cache)
		return NULL;
	*cache = (struct cache){
		.policy = settings->policy,
		.cost = settings->cost,
		.versatile = settings->versatile,
		.evict = evict,
		.context = context,
	};
	if (entries_init(cache) < 0 || cache_configure(cache, settings) < 0) {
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

void cache_set_ledger(struct cache *cache, const struct ledger *ledger, uint32_t partition)
{
	cache->levels = (struct levels){ .ledger = ledger,
					 .partition = partition,
					 .retry_time = INT64_MIN };
}

void cache_age(struct cache *cache, int64_t time)
{
	struct levels *levels = &cache->levels;

	/* After a failure, not at every access. */
	if (levels->ledger && !levels->open && time >= levels->retry_time) {
		levels_open(cache);
		levels->retry_time = time + MIN(LEDGER_RETRY, INT64_MAX - MAX(time, 0));
	}
	if (cache->policy->age && levels->open)
		cache->policy->age(cache, levels_advance(levels, time));
}

uint64_t cache_bytes(const struct cache *cache)
{
	return cache->bytes + cache->levels.bytes;
}

uint64_t cache_files(const struct cache *cache)
{
	return cache->files + cache->levels.files;
}

bool cache_holds(const struct cache *cache, uint64_t id)
{
	const struct entry *entry = entry_find(cache, id);
	struct ledger_row row;

	return entry ? entry_is_cached(entry) : levels_find(cache, id, &row);
}

uint64_t cache_size_of(const struct cache *cache, uint64_t id)
{
	const struct entry *entry = entry_find(cache, id);
	struct ledger_row row;

	if (entry)
		return entry->size;
	return levels_find(cache, id, &row) ? row.size : 0;
}

static void adopt(struct cache *cache, struct entry *entry)
{
	entry->mark = 0;
	if (cache->policy->adopt)
		cache->policy->adopt(cache, entry);
	else
		cache->policy->insert(cache, entry, LOCATION_FREE);
}

static struct entry *recall(struct cache *cache, const struct ledger_row *row)
{
	struct entry *entry = levels_recall(cache, row);

	if (entry)
		adopt(cache, entry);
	return entry;
}

static inline struct entry *find_or_recall(struct cache *cache, uint64_t id)
{
	struct entry *entry = entry_find(cache, id);
	struct ledger_row row;

	return !entry && cache->levels.files && levels_find(cache, id, &row) ? recall(cache, &row)
									     : entry;
}

/* A sort key. The clock is copied beside the index, so that sorting seldom reads an entry. */
struct age {
	uint64_t seen;
	uint32_t index;
} __attribute__((packed));

static int compare_ages(const void *left, const void *right, void *context)
{
	const struct age *a = left, *b = right;
	const struct entry *entries = context;

	if (a->seen != b->seen)
		return a->seen < b->seen ? -1 : 1;
	return entry_is_older(&entries[a->index], &entries[b->index]) ? -1 : 1;
}

/* Lists every entry in `ages`, oldest first, and returns how many there are. */
static uint32_t sort_by_age(const struct cache *cache, struct age *ages)
{
	uint32_t count = 0;

	for (uint32_t i = 1; i < cache->unused; i++)
		if (cache->entries[i].location != LOCATION_FREE)
			ages[count++] = (struct age){ cache->entries[i].seen, i };
	qsort_r(ages, count, sizeof(*ages), compare_ages, cache->entries);
	return count;
}

/* Hands every entry to the policy, oldest first. The locations must be empty. */
static void hand_over(struct cache *cache, struct age *ages)
{
	uint32_t count = sort_by_age(cache, ages);

	cache->policy_value = 0;
	for (uint32_t i = 0; i < count; i++) {
		struct entry *entry = &cache->entries[ages[i].index];

		if (entry_is_cached(entry)) {
			adopt(cache, entry);
		} else {
			entry->location = LOCATION_HISTORY;
			history_retire(cache, entry);
		}
	}
	history_trim(cache);
}

static bool needs_hand_over(const struct cache *cache, const struct cache_settings *settings)
{
	if (settings->policy != cache->policy || settings->versatile != cache->versatile)
		return true;
	return cache->policy->uses_heat && !miss_cost_equal(settings->cost, cache->cost);
}

int cache_configure(struct cache *cache, const struct cache_settings *settings)
{
	bool had_heat = history_follows_heat(cache);
	struct age *ages = NULL;

	if (needs_hand_over(cache, settings)) {
		ages = calloc(cache->unused, sizeof(*ages));
		if (!ages || entries_prepare(cache, settings->policy) < 0) {
			free(ages);
			return -ENOMEM;
		}
	}
	cache->policy = settings->policy;
	cache->capacity = settings->capacity;
	cache->cost = settings->cost;
	cache->ghost_allowance = settings->ghost_allowance;
	cache->versatile = settings->versatile;
	if (!had_heat && history_follows_heat(cache))
		for (uint32_t i = 1; i < cache->unused; i++)
			history_estimate_heat(cache, &cache->entries[i]);
	if (ages)
		hand_over(cache, ages);
	free(ages);
	return 0;
}

bool cache_access(struct cache *cache, uint64_t id, uint64_t size)
{
	struct entry *entry = find_or_recall(cache, id);

	cache->requests++;
	cache->requested_bytes += MIN(size, CACHE_MAX_FILE_SIZE);
	if (!entry || entry->location == LOCATION_HISTORY)
		return false;
	if (location_is_ghost(entry->location)) {
		if (cache->policy->ghost_hit)
			cache->policy->ghost_hit(cache, entry);
		return false;
	}
	if (entry->location == LOCATION_BUSY) {
		queue_remove(cache, entry);
		adopt(cache, entry);
	}
	history_note_request(cache, entry);
	if (cache->policy->hit)
		cache->policy->hit(cache, entry);
	return true;
}

/*
 * Evicts a file. If the host refuses, the file moves to the busy queue, so that the policy does not
 * pick it again.
 */
static bool try_evict(struct cache *cache, struct entry *entry)
{
	assert(entry_is_cached(entry));
	if (cache->evict && cache->evict(cache->context, entry->id) < 0) {
		entry_detach(cache, entry);
		queue_append(cache, entry, LOCATION_BUSY);
		return false;
	}
	entry_take_out(cache, entry);
	history_retire(cache, entry);
	return true;
}

/*
 * Retries the first `count` busy files, until `goal` is met or `refusals` have refused. Returns how
 * many were not tried.
 */
static uint32_t retry_busy(struct cache *cache, uint64_t goal, uint32_t count, uint32_t refusals)
{
	for (; count && refusals && cache_bytes(cache) > goal; count--)
		refusals -= !try_evict(cache, queue_first(cache, LOCATION_BUSY));
	return count;
}

struct eviction {
	struct cache *cache;
	uint64_t goal;
};

static int evict_row(void *context, const struct ledger_row *row)
{
	const struct eviction *eviction = context;
	struct cache *cache = eviction->cache;

	if (cache_bytes(cache) <= eviction->goal)
		return 1;
	if (entry_find(cache, row->id)) {
		levels_remove(cache, row);
		return 0;
	}

	struct entry *entry = recall(cache, row);

	if (entry)
		try_evict(cache, entry);
	return entry ? 0 : -ENOMEM;
}

uint64_t cache_make_room(struct cache *cache, uint64_t id, uint64_t bytes)
{
	const struct location_list *busy = &cache->locations[LOCATION_BUSY];
	uint64_t before = cache_bytes(cache), goal = before - MIN(bytes, before);
	uint32_t untried = retry_busy(cache, goal, busy->count, BUSY_RETRIES);

	if (cache->levels.files)
		levels_consume(cache, evict_row, &(struct eviction){ cache, goal });

	const struct entry *ghost = cache->policy->ghost_hit ? entry_find(cache, id) : NULL;

	if (ghost && !location_is_ghost(ghost->location))
		ghost = NULL;
	while (cache_bytes(cache) > goal && cache->files > busy->count) {
		struct entry *victim = cache->policy->victim(cache, ghost);

		assert(victim && victim->location != LOCATION_BUSY);
		try_evict(cache, victim);
	}
	retry_busy(cache, goal, untried, UINT32_MAX);
	return before - cache_bytes(cache);
}

struct row_visitor {
	const struct cache *cache;
	cache_visit_fn *visit;
	void *context;
};

static int visit_row(void *context, const struct ledger_row *row)
{
	const struct row_visitor *visitor = context;
	uint64_t requests = visitor->cache->requests;

	visitor->visit(visitor->context,
		       &(struct cache_file){ row->id, row->size,
					     requests - MIN(row->seen, requests), row->requests });
	return 0;
}

void cache_visit(const struct cache *cache, cache_visit_fn *visit, void *context)
{
	for (uint32_t i = 1; i < cache->unused; i++) {
		const struct entry *entry = &cache->entries[i];

		if (entry_is_cached(entry))
			visit(context,
			      &(struct cache_file){ entry->id, entry->size,
						    cache->requests - entry->seen, entry->count });
	}
	levels_scan(cache, visit_row, &(struct row_visitor){ cache, visit, context });
}

bool cache_evict(struct cache *cache, uint64_t id)
{
	struct entry *entry = find_or_recall(cache, id);

	return entry && entry_is_cached(entry) && try_evict(cache, entry);
}

static void resize(struct cache *cache, struct entry *entry, uint64_t size)
{
	if (size == entry->size)
		return;
	if (size > entry->size)
		history_note_admission(cache, size - entry->size);
	cache->bytes += size - entry->size;
	cache->locations[entry->location].bytes += size - entry->size;
	entry->size = size;
	if (entry->location != LOCATION_BUSY && cache->policy->resized)
		cache->policy->resized(cache, entry);
}

int cache_admit(struct cache *cache, uint64_t id, uint64_t size)
{
	struct entry *entry = entry_find(cache, id);
	struct ledger_row row;

	size = MIN(size, CACHE_MAX_FILE_SIZE);
	if (!entry && cache->levels.files && levels_find(cache, id, &row)) {
		if (row.size == size)
			return 0;
		entry = recall(cache, &row);
	}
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
	history_note_request(cache, entry);
	history_note_admission(cache, size);
	cache->bytes += size;
	cache->files++;
	cache->policy->insert(cache, entry,
			      entry->location == LOCATION_HISTORY ? LOCATION_FREE
								  : entry->location);
	/* Trimming at eviction instead could drop the ghost of the file that the room is for. */
	history_trim(cache);
	return 0;
}

static int copy_entry(struct cache *cache, const struct cache *other, const struct entry *original)
{
	struct entry *entry = entry_create(cache, original->id);

	if (!entry)
		return -ENOMEM;
	entry->size = original->size;
	entry->count = original->count;
	entry->seen = cache->requests - (other->requests - original->seen);
	entry->seen_bytes =
		cache->requested_bytes - (other->requested_bytes - original->seen_bytes);
	history_estimate_heat(cache, entry);
	cache->bytes += entry->size;
	cache->files++;
	adopt(cache, entry);
	return 0;
}

int cache_absorb(struct cache *cache, const struct cache *other)
{
	struct age *ages = calloc(other->unused, sizeof(*ages));
	uint32_t count = ages ? sort_by_age(other, ages) : 0;
	int error = ages ? 0 : -ENOMEM;

	cache->requests = MAX(cache->requests, other->requests);
	cache->requested_bytes = MAX(cache->requested_bytes, other->requested_bytes);
	for (uint32_t i = 0; i < count && !error; i++) {
		const struct entry *original = &other->entries[ages[i].index];

		if (entry_is_cached(original) && !entry_find(cache, original->id))
			error = copy_entry(cache, other, original);
	}
	free(ages);
	return error;
}

void cache_forget(struct cache *cache, uint64_t id)
{
	struct entry *entry = entry_find(cache, id);
	struct ledger_row row;

	if (entry) {
		entry_take_out(cache, entry);
		entry_destroy(cache, entry);
	} else if (levels_find(cache, id, &row)) {
		levels_remove(cache, &row);
	}
}

struct filter {
	struct cache *cache;
	cache_keep_fn *keep;
	void *context;
};

static int filter_row(void *context, const struct ledger_row *row)
{
	const struct filter *filter = context;

	if (!filter->keep(filter->context, row->id, true))
		levels_remove(filter->cache, row);
	return 0;
}

void cache_filter(struct cache *cache, cache_keep_fn *keep, void *context)
{
	for (uint32_t i = 1; i < cache->unused; i++) {
		const struct entry *entry = &cache->entries[i];

		if (entry->location != LOCATION_FREE &&
		    !keep(context, entry->id, entry_is_cached(entry)))
			cache_forget(cache, entry->id);
	}
	levels_scan(cache, filter_row, &(struct filter){ cache, keep, context });
}
