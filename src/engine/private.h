/* The engine's state, and the functions that the files of this module share. */
#pragma once

#include <assert.h>

#include <larder/engine/engine.h>
#include <larder/model/shards.h>
#include <larder/policy/cache.h>

#include "partition.h"
#include "prefetched.h"
#include "program.h"
#include "readers.h"
#include "returns.h"

/* The upper bound of engine.overhead, in bytes. */
#define MAX_OVERHEAD 1e15

struct speeds {
	double latency;	   /* of a miss, in seconds */
	double slow, fast; /* bytes a second: of the link, and of the cache */
};

/* The long-run geometric mean of the link's overhead, in which each access has one vote. */
struct overhead_mean {
	double log2;
	uint64_t accesses, unweighed; /* that have voted, and that are yet to */
};

/* The state of the policy "fan". All numbers are positions in the timeline. */
struct fan_watch {
	bool enabled;
	uint64_t from, expired; /* the start and the end of the fan that expired last */
	uint64_t scanned;	/* the end of the timeline at the last scan */
	struct returns returns;
};

struct engine {
	struct engine_host host;
	struct cache_settings settings; /* of the whole cache; under auto, `policy` is NULL */
	enum config_goal goal;
	uint64_t capacity, high, low; /* in bytes; `high` and `low` are the watermarks */
	bool cleaning;		      /* engine_clean() has more to evict */
	double overhead;	      /* the bytes that could be fetched in the latency of a miss */
	struct shards *shards;	      /* NULL if the host wants no curve */

	struct partition *partitions[PARTITIONS_MAX]; /* the default is the last */
	size_t partition_count;
	bool divided;		       /* the config has partitions */
	bool common_is_evicting;       /* common_make_room() is running */
	unsigned unreviewed, interval; /* accesses since shares_divide(), and between its runs */
	struct partition
		*common; /* see common.c; NULL unless the engine is divided and under auto */

	struct timeline *timeline; /* NULL until something needs it */
	struct fan_watch fan_watch;
	struct program program;

	bool prefetching; /* prefetch.mode is not off */
	struct speeds speeds;
	struct overhead_mean overhead_mean;
	struct prefetched_set prefetched;
	struct chain *chain;	 /* NULL if the host cannot prefetch */
	struct readers *readers; /* NULL if the host cannot prefetch */
	uint32_t chain_files;	 /* the most files that the chain may track */
};

/* members.c */
/*
 * Creates, keeps and dissolves partitions to match `wanted`. On failure nothing changes. If the
 * engine is divided afterwards, the caller must call shares_divide().
 */
int members_configure(struct engine *engine, const struct config_partitions *wanted,
		      const struct cache_settings *settings);
/* Returns the partition with this tag, or the default partition if there is none. */
struct partition *members_find(const struct engine *engine, uint32_t tag);
/* Returns the partition that holds the file, or NULL. */
struct partition *members_holder(const struct engine *engine, uint64_t id);
/* Returns the partition that holds the file, or else the one that the host names for it. */
struct partition *members_home(const struct engine *engine, uint64_t id);
/*
 * Called when `asker` accesses a file, and may move the file there. Returns the partition that now
 * holds the file, or `asker` if none does.
 */
struct partition *members_reassign(struct engine *engine, uint64_t id, struct partition *asker);

/* common.c; each function accepts an engine that has no common order */
/* Creates, updates or drops the common order to match the settings. Without memory there is no
 * common order. */
void common_configure(struct engine *engine);
/* Makes the common order list the files that the partitions hold, and no others. */
void common_reconcile(struct engine *engine);
/* The eviction callback of the partitions: evicts through the host, and tells the common order. */
int common_evict_member(void *engine, uint64_t id);
/* Records an access that `holder` has just seen. */
void common_access(struct engine *engine, const struct partition *holder, uint64_t id,
		   uint64_t size);
/* Evicts for the file `id` (or 0) as far as the guarantees allow, and returns the bytes freed. */
uint64_t common_make_room(struct engine *engine, uint64_t id, uint64_t bytes);

/* shares.c; only for an engine that is divided */
/* Recomputes the share of each partition, and tells its policy. */
void shares_divide(struct engine *engine);
/* Counts an access for `asker`, and recomputes the shares when that is due. */
void shares_note(struct engine *engine, struct partition *asker,
		 const struct engine_access *access);
/* The bytes that no partition has earned, but at least an eighth of the policy's capacity. */
uint64_t shares_prefetch_room(const struct engine *engine);
/* What prefetched files leave of the `bytes` that are due to a partition; at least its min_size. */
uint64_t shares_left_by_prefetching(const struct engine *engine, const struct partition *partition,
				    uint64_t bytes);
/*
 * Evict for the file `id` (or 0), and return the bytes freed. shares_reclaim() takes only borrowed
 * space, while shares_make_room() may take earned space too.
 */
uint64_t shares_make_room(struct engine *engine, uint64_t id, uint64_t bytes);
uint64_t shares_reclaim(struct engine *engine, uint64_t id, uint64_t bytes);
/* Evicts from each partition that is above its max_size. Returns the bytes freed. */
uint64_t shares_trim(struct engine *engine);

/* The bytes that a partition is entitled to. Whatever it holds beyond them is borrowed. */
static inline uint64_t shares_floor(const struct partition *partition)
{
	return MAX(partition->claim.earned, partition->min_size);
}

static inline struct partition *engine_default(const struct engine *engine)
{
	assert(engine->partition_count > 0);
	return engine->partitions[engine->partition_count - 1];
}

static inline uint64_t engine_bytes(const struct engine *engine)
{
	uint64_t bytes = engine->prefetched.bytes;

	for (size_t i = 0; i < engine->partition_count; i++)
		bytes += cache_bytes(engine->partitions[i]->cache);
	return bytes;
}

/* The number of files in all partitions. */
static inline uint64_t engine_member_files(const struct engine *engine)
{
	uint64_t files = 0;

	for (size_t i = 0; i < engine->partition_count; i++)
		files += cache_files(engine->partitions[i]->cache);
	return files;
}

/* The bytes of expected prefetched files that are kept in preference to the policy's files. */
static inline uint64_t engine_prefetch_room(const struct engine *engine)
{
	uint64_t room = engine->settings.capacity / 2;

	return engine->divided ? MIN(room, shares_prefetch_room(engine)) : room;
}

struct miss_cost engine_miss_cost(enum config_goal goal, double overhead);

static inline void engine_age(struct engine *engine, int64_t time)
{
	for (size_t i = 0; i < engine->partition_count; i++)
		cache_age(engine->partitions[i]->cache, time);
}

/* Calls cache_visit() on every partition. Prefetched files are not visited. */
static inline void engine_visit_files(struct engine *engine, cache_visit_fn *visit, void *context)
{
	for (size_t i = 0; i < engine->partition_count; i++)
		cache_visit(engine->partitions[i]->cache, visit, context);
}

/* Evicts a file out of turn, unless its partition holds only what it is entitled to. */
static inline bool engine_evict_file(struct engine *engine, uint64_t id)
{
	struct partition *holder = members_holder(engine, id);

	return holder && (!engine->divided || cache_bytes(holder->cache) > shares_floor(holder)) &&
	       partition_evict(holder, id);
}

/*
 * Evicts from the partition with this index, first by the script's ranking and then by the policy.
 * Returns the bytes freed.
 */
uint64_t engine_evict_from(struct engine *engine, size_t partition, uint64_t id, uint64_t bytes);

/*
 * Notes whether the file `id` has returned, and expires finished fans if a scan is due. Call this
 * after adding the file's access to the timeline.
 */
void engine_watch_fans(struct engine *engine, uint64_t id);
