/*
 * A `struct cache` is a set of files, and a `struct policy` is an algorithm that keeps them in
 * order of eviction. Each partition of the engine has one cache for the real files, and small ones
 * for simulations. A cache has an entry for each cached file and for each ghost, which is an
 * evicted file that is still remembered. Under lcmp, a cold file has a row in the ledger instead.
 *
 * Invariants:
 * - One thread at a time uses a cache, and the eviction callback does not use the cache.
 * - An id has at most one entry, and each entry is in exactly one location (see policy.h).
 * - A policy's victim is a cached file that is not set aside as busy.
 * - Only cache_make_room() and cache_evict() evict. The caller enforces the capacity.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <larder/base/ledger.h>
#include <larder/base/stream.h>

/* A larger file counts as this large. */
#define CACHE_MAX_FILE_SIZE   (((uint64_t)1 << 48) - 1)
#define CACHE_GHOST_ALLOWANCE 262144

struct cache;
struct policy;

/* Returns the policy with this name, or NULL. Policies are static. */
const struct policy *policy_find(const char *name);
/* Returns the policies by index, and NULL past the last. */
const struct policy *policy_at(size_t index);
const char *policy_name(const struct policy *policy);

/* What a miss costs, in any unit. */
struct miss_cost {
	double per_file, per_byte;
};

static inline double miss_cost_of(struct miss_cost cost, uint64_t size)
{
	return cost.per_file + cost.per_byte * (double)size;
}

static inline bool miss_cost_equal(struct miss_cost a, struct miss_cost b)
{
	return a.per_file == b.per_file && a.per_byte == b.per_byte;
}

struct cache_settings {
	const struct policy *policy;
	uint64_t capacity; /* that the policy plans for; keeping within it is up to the caller */
	struct miss_cost cost;
	uint32_t ghost_allowance; /* the most ghosts, or a quarter of the cached files if more */
	bool versatile; /* keep the history that any policy needs, so that auto can switch */
};

/* Drops a file, or refuses with a negative errno. The callback must not use the cache. */
typedef int cache_evict_fn(void *context, uint64_t id);

/* NULL without memory. Without `evict`, every eviction succeeds. */
struct cache *cache_create(const struct cache_settings *settings, cache_evict_fn *evict,
			   void *context);
void cache_destroy(struct cache *cache);

/*
 * Applies new settings and keeps the files. A new policy orders the files by their recorded
 * history, which takes a sort. On failure nothing changes.
 */
int cache_configure(struct cache *cache, const struct cache_settings *settings);

/*
 * Sets the ledger in which lcmp keeps its cold files; without a ledger they stay in RAM. The ledger
 * must outlive the cache. Its rows for `partition` count from the first cache_age() on.
 */
void cache_set_ledger(struct cache *cache, const struct ledger *ledger, uint32_t partition);
/* Tells the cache the time, in nanoseconds. Call this before accesses and admissions. */
void cache_age(struct cache *cache, int64_t time);

const struct policy *cache_policy(const struct cache *cache);
uint64_t cache_bytes(const struct cache *cache);
uint64_t cache_files(const struct cache *cache);
bool cache_holds(const struct cache *cache, uint64_t id);
/* Returns the size of a file that the cache holds. */
uint64_t cache_size_of(const struct cache *cache, uint64_t id);

/* Records a request, and returns whether the file is cached. */
bool cache_access(struct cache *cache, uint64_t id, uint64_t size);
/*
 * Evicts until `bytes` are freed or only busy files are left, and returns the bytes freed. `id` is
 * the file that needs the room, or 0.
 */
uint64_t cache_make_room(struct cache *cache, uint64_t id, uint64_t bytes);
/* Adds a file, or sets the size of a cached one. Evicts nothing. */
int cache_admit(struct cache *cache, uint64_t id, uint64_t size);
/* Adds the cached files of `other` that `cache` has no entry for, with their history. */
int cache_absorb(struct cache *cache, const struct cache *other);
/* Removes a file or its ghost, without calling the eviction callback. */
void cache_forget(struct cache *cache, uint64_t id);

struct cache_file {
	uint64_t id, size;
	uint64_t idle; /* requests to the cache since this file's last */
	uint32_t requests;
};

typedef void cache_visit_fn(void *context, const struct cache_file *file);

/* Visits each cached file, in no order. `visit` may evict that file, and change nothing else. */
void cache_visit(const struct cache *cache, cache_visit_fn *visit, void *context);
/* Evicts out of turn. False if the file is busy, or not cached. */
bool cache_evict(struct cache *cache, uint64_t id);

/* Keeps the files and the history that `keep` wants, and forgets the rest. */
typedef bool cache_keep_fn(void *context, uint64_t id, bool cached);
void cache_filter(struct cache *cache, cache_keep_fn *keep, void *context);

void cache_save(const struct cache *cache, struct stream *stream);
/* Fills an empty cache, and takes the saved policy and cost. After a failure, destroy it. */
int cache_load(struct cache *cache, struct stream *stream);
