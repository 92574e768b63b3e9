/*
 * What the evictor has seen of the accesses, and what it expects next. These functions are safe on
 * any thread that holds neither the tree lock nor the store lock. They never wait for the backing
 * mount, and wait only a bounded time for the engine lock.
 */
#pragma once

#include <larder/evictor/evictor.h>
#include <larder/hits/intervals.h>
#include <larder/meta/meta.h>
#include <larder/model/curve.h>

/* Copies out the latest intervals that had any access, oldest first. Returns how many. */
size_t history_intervals(struct evictor *evictor,
			 struct history_interval intervals[HISTORY_INTERVALS]);

/* Writes the accesses so far to the database, and returns the blocks for meta_series_read(). */
struct meta_series history_series(struct evictor *evictor);

/* Of the latest opens that would have missed, returns the share that prefetching made hits. */
double history_prefetched_share(struct evictor *evictor);

/* Return engine_overhead() and engine_active_policy() as of the evictor's last round. */
double history_overhead(struct evictor *evictor);
const char *history_active_policy(struct evictor *evictor);

/* Whether the settings and the kind of backing mount allow prefetching. */
bool history_may_prefetch(struct evictor *evictor);

/* Copies out engine_curve(), or the previous answer if the engine is busy. */
void history_curve(struct evictor *evictor, struct curve *curve);

/* Returns the result of engine_next(), or -EAGAIN if the engine is busy. */
ssize_t history_next(struct evictor *evictor, uint64_t id, struct engine_next *next, size_t most);

/* What a miss costs, as engine_set_link() takes it. */
struct history_link {
	int64_t latency; /* nanoseconds */
	double bytes_per_second;
	bool measured; /* if false, the values are the engine's defaults */
};

/* Unlike the functions above, this may be called with the tree lock held. */
struct history_link history_link(struct evictor *evictor);
