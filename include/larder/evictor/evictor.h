/*
 * The evictor runs the engine for a mounted store. A `struct evictor` owns the engine, its saved
 * state, the access history (history.h) and up to three threads. larder-evictor passes the store's
 * events to the engine, makes room, and starts prefetches (prefetch.h). larder-script runs the Lua
 * script once a second. larder-demote sends evicted files to the tier (demotion.h).
 *
 * Invariants:
 *  - The engine is used only under the engine lock, which comes before the tree and store locks.
 *  - No hit waits for the engine lock. The store queues events, and counters are published under
 *    the store lock.
 *  - The engine knows nothing of pinned files, and its capacity is what the pins leave.
 *  - The engine hears of no event before its saved state is loaded. If a size event is lost, the
 *    engine is told the size of every file anew.
 *  - A script runs only on larder-script, with the engine lock released. Making room waits for it
 *    for a bounded time only.
 *
 * Create, begin and destroy an evictor on one thread. The other functions are safe on any thread.
 */
#pragma once

#include <larder/engine/engine.h>
#include <larder/store/store.h>

struct evictor;

/*
 * Creates the engine and starts the threads, which idle until evictor_begin(). `config` must be the
 * one that the store was created with. `store` and `backing` must outlive the evictor.
 */
int evictor_create(struct store *store, struct backing *backing, const struct config *config,
		   struct evictor **evictor, struct problem *problem);
/*
 * Lets the evictor finish the recovery scan and load the engine's state. Loading holds the engine
 * lock for seconds in a large cache, so call this last at the start. Until then nothing is evicted,
 * and a fetch that needs room waits.
 */
void evictor_begin(struct evictor *evictor);
/* Saves the engine's state and the recorded accesses now, unless the engine is still loading. */
void evictor_save(struct evictor *evictor);
/*
 * Halts the store's fetches, which may be waiting for room, then stops the threads and saves the
 * engine's state. Stop demotion and close every copy first. Accepts NULL.
 */
void evictor_destroy(struct evictor *evictor);

/* Gives new settings to both the engine and the store. On failure nothing changes. */
int evictor_configure(struct evictor *evictor, const struct config *config,
		      struct problem *problem);

struct evictor_stats {
	uint64_t cleanups; /* finished runs from the high watermark down to the low one */
	uint64_t script_errors;
	struct engine_prefetch_counts prefetch;
	const char *active_policy; /* a static string */
	/* Parallel to store_stats.partitions.list, whose count applies here too. */
	struct engine_partition partitions[PARTITIONS_MAX];
};

/* Copies out the store's and the evictor's counters of one instant, without the engine lock. */
void evictor_stats(struct evictor *evictor, struct store_stats *store, struct evictor_stats *stats);

/* Returns the fans in JSON, about a second old, for the caller to free. NULL without memory. */
char *evictor_fans(struct evictor *evictor);
