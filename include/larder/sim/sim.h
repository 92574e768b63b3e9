/*
 * The simulator is a host for the engine whose files are only sizes. A trace (trace.h) is a list of
 * requests, a run replays a trace at one capacity under one policy, and advice (advice.h) is drawn
 * from many runs.
 *
 * Invariants:
 * - A replay only reads its trace and has its own engine, so replays can run in parallel.
 * - The keys of a loaded trace are numbered from 1 to trace.keys, and serve as the engine's ids.
 * - A replay's clock is the trace's.
 */
#pragma once

#include <stdatomic.h>

#include <larder/base/progress.h>
#include <larder/config/config.h>
#include <larder/model/curve.h>
#include <larder/sim/trace.h>

struct sim_partition {
	uint64_t requests, misses;
	uint64_t bytes, share; /* at the end of the replay */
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

/* Checks the policy as engine_check_config() does, but also accepts "belady". */
int sim_check_config(const struct config *config, struct problem *problem);

/* The link to the backing mount: a latency in nanoseconds, and the speed after that. */
struct sim_link {
	int64_t latency;
	double bytes_per_second;
	double overhead; /* for engine_set_overhead(), or 0 to derive it from the other two */
};

struct sim_run {
	struct config_policy policy; /* sim_replay_all() uses this instead of the config's */
	uint64_t capacity;
	/* The fields from here to `hits` are optional. Uncounted requests only fill the cache. */
	struct sim_link link;
	const char *leader;	  /* for engine_follow(), at the start and at a resize */
	uint64_t former_capacity; /* the trace is first replayed at this size, and not counted */
	size_t uncounted; /* the number of requests at the trace's start that are not counted */
	bool *hits;	  /* gets each request's outcome */
	struct sim_result result;
};

/*
 * Replays a trace and fills run.result. Of `config`, uses the watermarks, cache.max_file_size and
 * the [policy], [prefetch] and [partition] sections.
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
