/* What the files of the engine share. */
#pragma once

#include <larder/cache.h>
#include <larder/engine.h>
#include <larder/shards.h>

#include "chooser.h"
#include "guesses.h"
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
	struct cache_settings settings;
	enum config_goal goal;
	uint64_t high, low; /* bytes */
	double overhead;    /* the bytes that could be fetched in the latency of a miss */
	struct cache *cache;
	struct chooser *chooser; /* only under auto */
	struct shards *shards;	 /* NULL if the host wants no curve */

	struct timeline *timeline; /* NULL until something needs it */
	struct fan_watch fan_watch;
	struct program program;

	bool prefetching;
	struct speeds speeds;
	struct guesses guesses;
	struct chain *chain;	 /* NULL if the host cannot prefetch */
	struct readers *readers; /* likewise */
};

static inline uint64_t engine_bytes(const struct engine *engine)
{
	return cache_bytes(engine->cache) + engine->guesses.bytes;
}

/* Up to this much, expected guesses are kept in preference to the policy's files. */
static inline uint64_t engine_guess_room(const struct engine *engine)
{
	return engine->settings.capacity / 2;
}

struct miss_cost engine_miss_cost(enum config_goal goal, double overhead);

/* As cache_visit() and cache_evict(). Guesses are left out. */
static inline void engine_visit_files(struct engine *engine, cache_visit_fn *visit, void *context)
{
	cache_visit(engine->cache, visit, context);
}

static inline bool engine_evict_file(struct engine *engine, uint64_t id)
{
	return cache_evict(engine->cache, id);
}

/* After each access in the timeline. */
void engine_watch_fans(struct engine *engine);
