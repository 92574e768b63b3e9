/*
 * A set of files, and a policy that keeps them in order of eviction. The engine has one for what
 * is really cached, and small ones for its simulations. One thread at a time.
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

/* NULL if there is no such policy. */
const struct policy *policy_find(const char *name);
/* Each policy in turn, then NULL. */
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
	uint32_t ghost_allowance; /* evicted files remembered: this, or a quarter of those cached */
	bool versatile;		  /* remember what any policy would want to know */
};

/* Drops a file, or refuses with a negative errno. It must not use the cache. */
typedef int cache_evict_fn(void *context, uint64_t id);

/* NULL without memory. Without `evict`, every eviction succeeds. */
struct cache *cache_create(const struct cache_settings *settings, cache_evict_fn *evict,
			   void *context);
void cache_destroy(struct cache *cache);

/*
 * Keeps the files. A new policy orders them by what is known of their past, which takes a sort. On
 * failure nothing changes.
 */
int cache_configure(struct cache *cache, const struct cache_settings *settings);

/*
 * Where the policy lcmp keeps its files; without one it keeps them in RAM. The ledger must outlive
 * the cache. The rows that it has for this partition count from the first cache_age() on.
 */
void cache_set_ledger(struct cache *cache, const struct ledger *ledger, uint32_t partition);
/* Call it before accesses and admissions. `time` is in nanoseconds. */
void cache_age(struct cache *cache, int64_t time);

const struct policy *cache_policy(const struct cache *cache);
uint64_t cache_bytes(const struct cache *cache);
uint64_t cache_files(const struct cache *cache);
bool cache_holds(const struct cache *cache, uint64_t id);
/* Of a file that it holds. */
uint64_t cache_size_of(const struct cache *cache, uint64_t id);

/* As the engine's functions of the same names. */
bool cache_access(struct cache *cache, uint64_t id, uint64_t size);
uint64_t cache_make_room(struct cache *cache, uint64_t id, uint64_t bytes);
int cache_admit(struct cache *cache, uint64_t id, uint64_t size);
void cache_forget(struct cache *cache, uint64_t id);

struct cache_file {
	uint64_t id, size;
	uint64_t idle; /* requests to the cache since this file's last */
	uint32_t requests;
};

typedef void cache_visit_fn(void *context, const struct cache_file *file);

/* Each cached file, in no order. `visit` may evict that file, and change nothing else. */
void cache_visit(const struct cache *cache, cache_visit_fn *visit, void *context);
/* Evicts out of turn. False if the file is busy, or not cached. */
bool cache_evict(struct cache *cache, uint64_t id);

/* Keeps the files and the history that `keep` wants, and forgets the rest. */
typedef bool cache_keep_fn(void *context, uint64_t id, bool cached);
void cache_filter(struct cache *cache, cache_keep_fn *keep, void *context);

void cache_save(const struct cache *cache, struct stream *stream);
/* Fills an empty cache, and takes the saved policy and cost. After a failure, destroy it. */
int cache_load(struct cache *cache, struct stream *stream);
