/* Replays a trace through the engine. */
#pragma once

#include <stdatomic.h>

#include <larder/base/progress.h>
#include <larder/config/config.h>
#include <larder/model/curve.h>
#include <larder/sim/trace.h>

struct sim_partition {
	uint64_t requests, misses;
	uint64_t bytes, share; /* at the end */
};

struct sim_result {
	uint64_t misses, missed_bytes;
	uint64_t prefetched_bytes;
	struct engine_prefetch_counts prefetches;
	uint64_t peak_bytes;
	uint64_t script_errors;
	double mean_bytes;				 /* cached after each request */
	struct sim_partition partitions[PARTITIONS_MAX]; /* by partition_row() */
};

/* One bar over several replays, in any threads: `done` and `total` count requests. */
struct sim_progress {
	struct progress bar;
	atomic_flag drawing;
	_Atomic uint64_t done;
	uint64_t total;
};

/* engine_check_config(), which also lets "belady" pass. */
int sim_check_config(const struct config *config, struct problem *problem);

/* As engine_set_link() takes it. */
struct sim_link {
	int64_t latency;
	double bytes_per_second;
};

struct sim_run {
	struct config_policy policy; /* for sim_replay_all(), in place of the config's */
	uint64_t capacity;
	/* These may be zeros. Requests that are not counted only fill the cache. */
	struct sim_link link;
	uint64_t former_capacity; /* the trace is first replayed at this size, and not counted */
	size_t uncounted;	  /* requests at its start */
	bool *hits;		  /* gets each request's outcome */
	struct sim_result result;
};

/* Uses the watermarks, cache.max_file_size and the [policy], [prefetch] and [partition] sections.
 */
int sim_replay(const struct trace *trace, const struct config *config, struct sim_run *run,
	       struct sim_progress *progress, struct problem *problem);

/* Replays each run, several at a time, under one progress bar. */
int sim_replay_all(const struct trace *trace, const struct config *config, struct sim_run *runs,
		   size_t count, struct problem *problem);

/*
 * The miss-ratio curve of the trace at `path`: LRU's from stack distances, as the trace streams by,
 * and any other policy's from a simulation of each size. Both sample the keys unless `exact`.
 */
int sim_curve(const char *path, const struct config_policy *policy, bool exact, struct curve *curve,
	      struct problem *problem);
