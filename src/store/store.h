/*
 * The state that the store's files share. Unless its comment says otherwise, a function that is
 * declared in a header of this directory needs the store lock held, and returns with it held.
 */
#pragma once

#include <errno.h>

#include <larder/base/clock.h>
#include <larder/hits/table.h>
#include <larder/store/eviction.h>

#include "accesses.h"
#include "counters.h"
#include "events.h"
#include "fetch.h"
#include "index.h"
#include "pins.h"
#include "recovery.h"
#include "space.h"

enum store_purpose {
	STORE_TO_MOUNT,
	STORE_TO_REPAIR, /* larder check --repair */
	STORE_TO_READ	 /* larder check, which changes nothing */
};

struct store {
	/* Constant once the store is loaded. */
	struct cachedir *dir;	 /* NULL if nothing is cached */
	struct backing *backing; /* NULL unless the purpose is to mount */
	struct meta *meta;
	struct hit_table *hit_table;
	enum store_purpose purpose;
	bool database_was_damaged; /* and was erased while loading */

	uint64_t removed_orphans; /* used only by the thread that runs the recovery scan */

	struct lock lock; /* the store lock, which guards all fields below */
	struct config config;
	struct index index;
	struct recovery recovery;
	struct fetcher fetcher;
	uint64_t allowance_spent; /* account.h has the rules */
	struct space space;
	struct pins pins;
	struct event_queue events;
	struct accesses accesses;
	struct store_partitions partitions;
	struct intervals intervals;
	struct disk_reads disk_reads;
	uint64_t hits, misses, fetched_bytes, cached_files, evictions;
	int64_t last_warning; /* when store_warn() last logged, or 0 */
};

/* Returns what `bytes` take on disk. Needs no lock. */
static inline uint64_t store_blocks(const struct store *store, uint64_t bytes)
{
	return round_up(bytes, store->space.block_size);
}

/* Opens the database and begins the recovery scan, but starts no thread. Call without the lock. */
int store_load(struct cachedir *dir, const struct config *config, enum store_purpose purpose,
	       struct store **store, struct problem *problem);
/* Closes and frees a store that no other thread uses. Call without the lock. */
void store_unload(struct store *store);
/* Logs that `doing` something to a copy has failed, but at most once a minute. */
void store_warn(struct store *store, const char *doing, int error);
