/*
 * A partition is a share of the cache, with its files in the order of its own policy. An engine
 * whose config has no partitions has a single one, which covers the whole cache.
 */
#pragma once

#include <larder/engine/engine.h>
#include <larder/model/allocate.h>
#include <larder/model/shards.h>
#include <larder/policy/cache.h>

#include "chooser.h"

struct partition_host {
	void *context;
	cache_evict_fn *evict;
	const struct ledger *ledger; /* or NULL; must outlive the partition */
};

struct partition {
	struct partition_host host;
	struct cache *cache;
	struct chooser *chooser; /* only under auto */
	struct cache_settings settings;
	uint64_t evictions;

	/* The fields below are used only if the config has partitions. */
	struct shards *shards;	/* the miss-ratio curve of this partition's accesses */
	double requests, bytes; /* accessed so far; they fade at one pace in all partitions */
	uint64_t min_size; /* in bytes; scaled down if the minimums of all partitions do not fit */
	struct claim claim;
	struct config_partition config;
};

/*
 * Creates an empty partition. If settings.versatile is set, a chooser picks the policy. Returns
 * NULL without memory.
 */
struct partition *partition_create(const struct cache_settings *settings,
				   const struct partition_host *host, uint32_t tag);
/* Creates an empty cache with the partition's settings. Returns NULL without memory. */
struct cache *partition_create_cache(const struct partition *partition);
/* Applies new settings, and adds or drops the chooser to match. On failure nothing changes. */
int partition_configure(struct partition *partition, const struct cache_settings *settings);
void partition_destroy(struct partition *partition);
/* Makes `policy` the leader, if the partition has a chooser and `policy` is a candidate. */
void partition_follow(struct partition *partition, const struct policy *policy);

/*
 * engine_access(), engine_make_room(), engine_admit() and engine_forget() for one partition. They
 * keep its chooser and its count of evictions up to date.
 */
bool partition_access(struct partition *partition, uint64_t id, uint64_t size);
uint64_t partition_make_room(struct partition *partition, uint64_t id, uint64_t bytes);
int partition_admit(struct partition *partition, uint64_t id, uint64_t size);
void partition_forget(struct partition *partition, uint64_t id);

/* Evicts one file out of turn. Returns false if the file is busy or not in the partition. */
bool partition_evict(struct partition *partition, uint64_t id);

/* Moves a file that `from` holds into `to`. On failure the file stays in `from`. */
int partition_move(struct partition *from, struct partition *to, uint64_t id);
