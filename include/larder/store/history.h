/*
 * What a store has seen of its accesses, and what it expects next. Safe on any thread. None of this
 * waits for the backing mount, nor for more than a moment for a clean-up.
 */
#pragma once

#include <larder/engine/engine.h>
#include <larder/meta/meta.h>
#include <larder/model/curve.h>
#include <larder/store/store.h>

#define HISTORY_INTERVAL_SECONDS 10
#define HISTORY_INTERVALS	 360

struct history_interval {
	int64_t start; /* seconds since the epoch */
	uint64_t hits, misses;
	uint64_t hit_bytes, missed_bytes; /* the sizes of the files that were opened */
};

/* The latest intervals that had any access, oldest first. Returns how many. */
size_t history_intervals(struct store *store, struct history_interval intervals[HISTORY_INTERVALS]);

/* Writes down the accesses so far, and says which blocks to get with meta_series_read(). */
struct meta_series history_series(struct store *store);

/* Of the latest opens that would have missed, the share that prefetching turned into hits. */
double history_prefetched_share(struct store *store);

/* As engine_curve(). */
void history_curve(struct store *store, struct curve *curve);

/* As engine_next(). -EAGAIN if the engine is busy. */
ssize_t history_next(struct store *store, uint64_t id, struct engine_next *next, size_t most);

/* What a miss costs, as engine_set_link() takes it: measured, or else what the engine assumes. */
struct history_link {
	int64_t latency;
	double bytes_per_second;
	bool measured;
};

struct history_link history_link(struct store *store);

/* Whoever can find a file by its id, and fetch it. */
struct prefetcher {
	void *context;
	/*
	 * As engine_host.prefetch(), with no lock of the store held. After a 0, fetch the file with
	 * copy_fetch() if that can be done, and in any case call prefetch_done().
	 */
	int (*start)(void *context, uint64_t id);
};

/* NULL for none. Waits until the one before is no longer being called. */
void prefetch_set_prefetcher(struct store *store, const struct prefetcher *prefetcher);
void prefetch_done(struct store *store, uint64_t id);
/* A file that will probably be read. It goes to the prefetcher if that is expected to pay. */
void prefetch_suggest(struct store *store, uint64_t id, uint64_t size,
		      enum engine_predictor predictor);

struct prefetch_room {
	uint64_t capacity;
	uint64_t free; /* before a clean-up would start */
	uint64_t block_size;
};

struct prefetch_room prefetch_room(struct store *store);
