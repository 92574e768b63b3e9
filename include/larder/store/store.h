/*
 * The bytes on the SSD: space, eviction, checksums and recovery. One file's bytes are in copy.h.
 * Safe on any thread. Trouble with the cache's disk is logged and costs speed, never an error.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include <larder/backing/backing.h>
#include <larder/base/problem.h>
#include <larder/config/config.h>
#include <larder/engine/engine.h>
#include <larder/store/cachedir.h>

struct meta;
struct store;

/*
 * Opens the database, recovers from an unclean stop and starts the clean-up thread. `dir` and
 * `backing` must outlive the store. If `dir` is NULL or not recorded, nothing is cached.
 */
int store_create(struct cachedir *dir, struct backing *backing, const struct config *config,
		 struct store **store, struct problem *problem);
/*
 * Lets the clean-up thread load the engine's state. That keeps the engine for seconds in a large
 * cache, so call this after whatever else needs it at the start. Until then nothing is evicted.
 */
void store_begin(struct store *store);
/* Saves what is pending and marks the directory clean. Destroy the tree first. */
void store_destroy(struct store *store);

/* Takes new limits and a new policy. On failure nothing changes. */
int store_configure(struct store *store, const struct config *config, struct problem *problem);

/* The settings in effect. Waits for no copy and no backing mount. */
void store_config(struct store *store, struct config *config);

/* False if the cache directory could not be used. */
bool store_is_caching(const struct store *store);

/* The database, which lives as long as the store. */
struct meta *store_meta(struct store *store);

struct store_partition {
	struct engine_partition held;
	uint64_t hits, misses;
};

struct store_partitions {
	size_t count;
	struct store_partition list[PARTITIONS_MAX];
};

struct store_stats {
	uint64_t hits, misses;
	uint64_t fetched_bytes;
	uint64_t cached_bytes, cached_files, capacity_bytes;
	uint64_t pinned_bytes, pinned_files;
	uint64_t evictions, cleanups;
	uint64_t prefetch_issued, prefetch_used, prefetch_wasted_bytes;
	uint64_t script_errors;
	char policy[32], active_policy[32];
	struct store_partitions partitions;
};

/* Waits for no copy and no backing mount. */
void store_stats(struct store *store, struct store_stats *stats);

/* The fans in JSON, about a second old at most. The caller frees it. NULL without memory. */
char *store_fans(struct store *store);

struct store_check {
	bool repair;
	/* May be NULL. A negative errno from it ends the check. */
	int (*progress)(void *context, uint64_t done_bytes, uint64_t total_bytes);
	void *context;

	/* Results. With `repair`, the faults that were counted are also mended. */
	uint64_t files, bytes;
	uint64_t damaged; /* copies that are missing, short or fail a checksum */
	uint64_t orphans; /* files in data/ that no record speaks of */
	bool database_damaged;
};

/* Checks a running mount's copies against their checksums. */
int store_check(struct store *store, struct store_check *check);
/* The same for a cache that is not mounted. It changes nothing unless asked to repair. */
int store_check_directory(struct cachedir *dir, struct store_check *check, struct problem *problem);
