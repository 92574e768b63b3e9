/* What the files of the engine share. */
#pragma once

#include <larder/cache.h>
#include <larder/engine.h>
#include <larder/shards.h>

#include "chooser.h"

#define MAX_OVERHEAD 1e15

struct engine {
	struct engine_host host;
	struct cache_settings settings;
	enum config_goal goal;
	uint64_t high, low; /* bytes */
	double overhead;    /* the bytes that could be fetched in the latency of a miss */
	struct cache *cache;
	struct chooser *chooser; /* only under auto */
	struct shards *shards;	 /* NULL if the host wants no curve */
};

struct miss_cost engine_miss_cost(enum config_goal goal, double overhead);
