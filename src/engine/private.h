/* What the files of the engine share. */
#pragma once

#include <larder/engine/engine.h>
#include <larder/model/shards.h>
#include <larder/policy/cache.h>

#include "guesses.h"
#include "partition.h"
#include "program.h"
#include "readers.h"

#define MAX_OVERHEAD 1e15

struct speeds {
	double latency;	   /* of a miss, in seconds */
	double slow, fast; /* bytes a second: of the link, and of the cache */
};

/* In positions of the timeline. */
struct fan_watch {
	bool enabled;
	uint64_t from, swept; /* the start and the end of the fan that was last dropped */
	uint64_t scanned;
};

struct engine {
	struct engine_host host;
	struct cache_settings settings; /* of the whole; under auto, without a policy */
	enum config_goal goal;
	uint64_t capacity, high, low; /* bytes */
	bool cleaning;
	double overhead;       /* the bytes that could be fetched in the latency of a miss */
	struct shards *shards; /* NULL if the host wants no curve */

	struct partition *partitions[PARTITIONS_MAX]; /* the default is the last */
	size_t partition_count;
	bool divided;		       /* the config has partitions */
	unsigned unreviewed, interval; /* accesses since the shares were worked out, and until */

	struct timeline *timeline; /* NULL until something needs it */
	struct fan_watch fan_watch;
	struct program program;

	bool prefetching;
	struct speeds speeds;
	struct guesses guesses;
	struct chain *chain;	 /* NULL if the host cannot prefetch */
	struct readers *readers; /* likewise */
	uint32_t chain_files;
};

/* members.c */
/* On failure nothing changes. If the engine is then divided, shares_divide() must follow. */
int members_configure(struct engine *engine, const struct config_partitions *wanted,
		      const struct cache_settings *settings);
/* The default, if there is none with this tag. */
struct partition *members_find(const struct engine *engine, uint32_t tag);
/* NULL if none holds the file. */
struct partition *members_holder(const struct engine *engine, uint64_t id);
/* The holder, or else where the host wants the file. */
struct partition *members_home(const struct engine *engine, uint64_t id);
/* At an access: may move the file to `asker`. Returns its holder, or else `asker`. */
struct partition *members_settle(struct engine *engine, uint64_t id, struct partition *asker);

/* shares.c; only for an engine that is divided */
void shares_divide(struct engine *engine);
void shares_note(struct engine *engine, struct partition *asker,
		 const struct engine_access *access);
uint64_t shares_guess_room(const struct engine *engine);
/* These return the bytes freed. To reclaim takes only what was borrowed. */
uint64_t shares_make_room(struct engine *engine, uint64_t id, uint64_t bytes);
uint64_t shares_reclaim(struct engine *engine, uint64_t id, uint64_t bytes);
/* Holds each partition to its max_size. */
uint64_t shares_trim(struct engine *engine);

/* What a partition holds beyond this is borrowed. */
static inline uint64_t shares_floor(const struct partition *partition)
{
	return MAX(partition->claim.earned, partition->min_size);
}

static inline struct partition *engine_default(const struct engine *engine)
{
	return engine->partitions[engine->partition_count - 1];
}

static inline uint64_t engine_bytes(const struct engine *engine)
{
	uint64_t bytes = engine->guesses.bytes;

	for (size_t i = 0; i < engine->partition_count; i++)
		bytes += cache_bytes(engine->partitions[i]->cache);
	return bytes;
}

/* Up to this much, expected guesses are kept in preference to the policy's files. */
static inline uint64_t engine_prefetch_room(const struct engine *engine)
{
	uint64_t room = engine->settings.capacity / 2;

	return engine->divided ? MIN(room, shares_guess_room(engine)) : room;
}

struct miss_cost engine_miss_cost(enum config_goal goal, double overhead);

static inline void engine_age(struct engine *engine, int64_t time)
{
	for (size_t i = 0; i < engine->partition_count; i++)
		cache_age(engine->partitions[i]->cache, time);
}

/* As cache_visit() and cache_evict(). Guesses are left out. */
static inline void engine_visit_files(struct engine *engine, cache_visit_fn *visit, void *context)
{
	for (size_t i = 0; i < engine->partition_count; i++)
		cache_visit(engine->partitions[i]->cache, visit, context);
}

/* A partition keeps what it has earned. */
static inline bool engine_evict_file(struct engine *engine, uint64_t id)
{
	struct partition *holder = members_holder(engine, id);

	return holder && (!engine->divided || cache_bytes(holder->cache) > shares_floor(holder)) &&
	       partition_evict(holder, id);
}

/* From the partition with this index: by the script's ranking, and then by the policy. */
uint64_t engine_evict_from(struct engine *engine, size_t partition, uint64_t id, uint64_t bytes);

/* After each access in the timeline. */
void engine_watch_fans(struct engine *engine);
