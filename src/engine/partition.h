/*
 * A share of the cache: its files, in the order of its own policy. An engine whose config has no
 * partitions has one, which is all of it.
 */
#pragma once

#include <larder/engine/engine.h>
#include <larder/model/allocate.h>
#include <larder/model/shards.h>
#include <larder/policy/cache.h>

#include "chooser.h"

struct partition {
	struct cache *cache;
	struct chooser *chooser; /* only under auto */
	struct cache_settings settings;
	uint64_t evictions;

	/* The rest is used only if there are several. */
	struct shards *shards;
	double requests, bytes; /* asked for; these fade at the same pace in all partitions */
	uint64_t min_size;	/* scaled down, if not all of them fit */
	struct claim claim;
	struct config_partition config;
};

/* In both, versatile settings mean auto, which picks the policy. NULL without memory. */
struct partition *partition_create(const struct cache_settings *settings,
				   const struct engine_host *host, uint32_t tag);
/* An empty one for it. NULL without memory. */
struct cache *partition_create_cache(const struct partition *partition,
				     const struct engine_host *host);
/* On failure nothing changes. */
int partition_configure(struct partition *partition, const struct cache_settings *settings);
void partition_destroy(struct partition *partition);

/* As the engine's functions of the same names. */
bool partition_access(struct partition *partition, uint64_t id, uint64_t size);
uint64_t partition_make_room(struct partition *partition, uint64_t id, uint64_t bytes);
int partition_admit(struct partition *partition, uint64_t id, uint64_t size);
void partition_forget(struct partition *partition, uint64_t id);

/* As cache_evict(). */
bool partition_evict(struct partition *partition, uint64_t id);

/* Of a file that `from` holds. On failure it stays there. */
int partition_move(struct partition *from, struct partition *to, uint64_t id);
