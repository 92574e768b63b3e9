/*
 * The store keeps file contents on the cache's disk. A `struct store` owns the database, the fetch
 * threads, the pins (pins.h) and the account of space. It has a `struct copy` (copy.h) for each
 * file that is open or was recently: a sparse file under data/, and records with the version, the
 * holes, and a checksum for each chunk that holds data. A large copy is divided into extents. The
 * store never chooses what to evict. It reports to an evictor, which calls back through eviction.h.
 *
 * Invariants:
 *  - A copy holds bytes of one version of its file, with the edits that its user has applied. Its
 *    file has zeros wherever it holds no data.
 *  - A record never describes bytes that are being changed. It is deleted before the first write
 *    and saved after the last, so a kill can leave an orphan, but no wrong record.
 *  - A copy that throws its bytes away takes a new serial, and so a new file name. I/O that still
 *    runs on the old file cannot harm the new one.
 *  - Space is reserved before it is written, and counts as used until its file has been unlinked.
 *  - A pinned copy is never evicted, and an open one can lose only extents.
 *  - A copy stays open for as long as any of its fetches is queued or running.
 *  - The store lock guards all state in RAM. A copy's `io` lock, which is taken first, serialises
 *    the writes to its file. Neither lock is held while a source is read.
 *
 * Every function here is safe on any thread. Trouble with the cache's disk is logged and costs
 * speed, but never fails a client's call.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include <larder/backing/backing.h>
#include <larder/base/problem.h>
#include <larder/cachedir/cachedir.h>
#include <larder/config/config.h>
#include <larder/config/partition.h>

struct meta;
struct store;

/*
 * Opens the database and begins the recovery scan, which the evictor finishes in a large cache.
 * `dir` and `backing` must outlive the store. If `dir` is NULL or not recorded, nothing is cached.
 * New settings reach the store through evictor_configure().
 */
int store_create(struct cachedir *dir, struct backing *backing, const struct config *config,
		 struct store **store, struct problem *problem);
/*
 * Saves what is pending and marks the directory clean. Close every copy and destroy the evictor
 * first. Accepts NULL.
 */
void store_destroy(struct store *store);

/* Copies out the settings in effect. This waits for no copy and not for the backing mount. */
void store_config(struct store *store, struct config *config);

/* False if the cache directory could not be used, so that every file is streamed. */
bool store_is_caching(const struct store *store);

/* Returns the database, which lives as long as the store. */
struct meta *store_meta(struct store *store);

/* All in bytes. */
struct store_room {
	uint64_t capacity;
	uint64_t free;	     /* what fits below the high watermark and within cache.min_free */
	uint64_t block_size; /* each chunk's size is rounded up to a multiple of this */
};

/* Asks the cache's disk how much is free. The evictor does so at least once a second. */
void store_measure_disk(struct store *store);
/* Tells how much more can be cached without an eviction, by the last store_measure_disk(). */
struct store_room store_room(struct store *store);

/* The opens for reading in one partition. */
struct store_partition {
	uint32_t tag;
	uint64_t hits, misses;
};

struct store_partitions {
	size_t count; /* 0 if the settings have no partitions */
	struct store_partition list[PARTITIONS_MAX];
};

struct store_stats {
	uint64_t hits, misses;	/* opens for reading */
	uint64_t fetched_bytes; /* from the backing mount; bytes from the tier do not count */
	uint64_t cached_bytes, cached_files, capacity_bytes;
	uint64_t pinned_bytes, pinned_files;
	uint64_t evictions;
	char policy[32]; /* the setting policy.name */
	struct store_partitions partitions;
};

/* Copies out the counters. This waits for no copy and not for the backing mount. */
void store_stats(struct store *store, struct store_stats *stats);

struct store_check {
	bool repair;
	/* Called after each file, unless NULL. A negative errno from it ends the check. */
	int (*progress)(void *context, uint64_t done_bytes, uint64_t total_bytes);
	void *context;

	/* Results. With `repair`, the faults that were counted are also mended. */
	uint64_t files, bytes;
	uint64_t damaged; /* copies that are missing, short or fail a checksum */
	uint64_t orphans; /* files in data/ that belong to no record */
	bool database_damaged;
};

/* Checks a running mount's copies against their checksums, and looks for orphans. */
int store_check(struct store *store, struct store_check *check);
/* Runs store_check() on a cache that is not mounted. Nothing changes without `check->repair`. */
int store_check_directory(struct cachedir *dir, struct store_check *check, struct problem *problem);
