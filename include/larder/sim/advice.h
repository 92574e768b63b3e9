/*
 * What another size or policy would give, found by replaying a history of accesses: a mount's, or
 * any trace. Only a rerun allows for prefetching. A `struct advice` is a plain value.
 */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include <larder/sim/sim.h>

/* Accesses to files that were accessed before. With fewer there is no advice. */
#define ADVICE_LEAST_REPEATS 100
#define ADVICE_MAX_POLICIES  32
#define ADVICE_RUNGS	     12

struct advice_question {
	uint64_t capacity; /* the present capacity */
	struct sim_link link;
	/* The candidate that auto follows now, or empty. Ties keep it, and differ in their hits. */
	char leader[32];
	bool prefetching;  /* whether the cache prefetches at all */
	double prefetched; /* the share of misses that prefetching has turned into hits */
	double hit_ratio;  /* the hit ratio to find a size for, or 0 */
	int64_t latency;   /* the mean latency to find a size for, in nanoseconds, or 0 */
};

struct forecast {
	uint64_t size;
	/* The ratios and the latency cover the history's second half; the first fills the cache. */
	double hit_ratio, byte_hit_ratio;
	double latency; /* the mean seconds to read a whole file */
	/*
	 * Covers a second pass over the history, straight after a resize from the present capacity.
	 */
	double rerun_hit_ratio; /* the only figure that counts on prefetching */
};

enum advice_size {
	ADVICE_HALF,
	ADVICE_NOW,
	ADVICE_TWICE,
	ADVICE_FOUR_TIMES,
	ADVICE_SIZES
};

/* The smallest size that meets a target or, if none does, the size that holds everything. */
struct advice_goal {
	bool reached;
	struct forecast forecast;
};

struct advice_policy {
	const char *name; /* static */
	double hit_ratio, byte_hit_ratio, latency;
};

struct advice {
	struct advice_question question;
	uint64_t requests, files, bytes; /* of the history; `bytes` counts each file once */
	bool enough_history;		 /* if false, the fields below are zeros */

	struct forecast sizes[ADVICE_SIZES];
	/*
	 * Each size is half of the next, and the last holds everything. rerun_hit_ratio is not set.
	 */
	struct forecast ladder[ADVICE_RUNGS];
	struct advice_goal for_hit_ratio, for_latency;
	struct forecast enough; /* the size beyond which the hit ratio gains less than a point */

	bool scripted; /* policy.script is set, and was left out */
	enum config_goal goal;
	/* At the present capacity, best first. */
	struct advice_policy policies[ADVICE_MAX_POLICIES];
	size_t policy_count, own_policy;
	bool should_switch; /* policies[0] is clearly better than policies[own_policy] */
};

/*
 * Fills `advice` by replaying `history`, which may be empty. Uses the settings that sim_replay()
 * uses, and draws progress bars.
 */
int advice_make(struct advice *advice, const struct trace *history, const struct config *config,
		const struct advice_question *question, struct problem *problem);

/* Prints the advice as plain ASCII sentences. */
void advice_print(const struct advice *advice, FILE *stream);
/* Returns a new reference to the JSON that docs/advice.md describes, or NULL without memory. */
json_t *advice_json(const struct advice *advice);
