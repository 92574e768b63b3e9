/*
 * Fetching files before a client asks for them.
 *
 * The module hears of opens and reads as the tree's observer. The pattern detector (detector.c)
 * finds sequential streams (streams.c) and shuffled scans (shuffled_scans.c) in them, and peers.c
 * asks other machines what follows a file. All three only suggest files. The engine weighs those
 * suggestions and its own learned predictions, and hands back the ones that should pay. Each of
 * these becomes a prefetch task, which a prefetch worker runs (tasks.c).
 *
 * bursts.c records the names that are used together. When they are used again, it has them
 * revalidated by tasks, and suggests their files. bursts.h has an overview.
 *
 * A new prefetch rule that works from names, directories or reads goes in a file of its own in
 * src/prefetch. Give it the reads from classify_next_read() in detector.c, and have it call
 * backpointer_save() and then suggest each file, as suggest_more() in streams.c does, under a new
 * value of enum engine_predictor. A new order of walking a directory needs only a value of enum
 * walk_order and its step in walk.c. A rule that needs nothing but the history of ids belongs in
 * the engine, where the simulator runs it too.
 *
 * Invariants:
 * - The tree lock guards all of this module's state. The tree is used only through locked.h.
 * - A client's thread only counts or queues an event, and never waits for a prediction.
 * - Every queue has a bound. What does not fit is dropped, which costs only speed.
 * - A queue has a reference to each node in it, and is empty once the module has stopped.
 * - The engine is told of the end of every fetch that was accepted, whether or not it ran.
 *
 * The functions in this header are safe on any thread, and take the tree lock themselves.
 */
#pragma once

#include <larder/evictor/evictor.h>
#include <larder/tree/tree.h>

struct prefetch;

/* Starts the module. `tree`, `store`, `evictor` and `tier` must outlive it. `tier` may be NULL. */
int prefetch_create(struct tree *tree, struct store *store, struct evictor *evictor,
		    struct tier *tier, const struct config *config, struct prefetch **prefetch);
/* Drops the queued tasks, and waits for the running ones. Accepts NULL. */
void prefetch_destroy(struct prefetch *prefetch);

/* Takes a new prefetch.mode, backing.ttl, backing.concurrency and cache.max_file_size. */
void prefetch_configure(struct prefetch *prefetch, const struct config *config);

/* What became of one kind of guess. Those that are neither used nor wasted may still be used. */
struct prefetch_outcomes {
	uint64_t issued, used, wasted;
};

/* The evictor counts the files that are prefetched. */
struct prefetch_stats {
	struct prefetch_outcomes listings, revalidations;
};

struct prefetch_stats prefetch_stats(struct prefetch *prefetch);
