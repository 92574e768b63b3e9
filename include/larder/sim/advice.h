/*
 * What another size or policy would give, found by replaying a history of accesses: a mount's, or
 * any trace. Prefetching is not replayed. A `struct advice` is a plain value.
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
	uint64_t capacity; /* now */
	struct sim_link link;
	double prefetched; /* the share of misses that prefetching has been seen to turn into hits
			    */
	double hit_ratio;  /* to be reached; 0: not asked */
	int64_t latency;   /* likewise, in nanoseconds */
};

struct forecast {
	uint64_t size;
	/* Of the history's second half, the first having filled the cache. */
	double hit_ratio, byte_hit_ratio;
	double latency; /* the mean seconds to read a whole file */
	/* Of the whole history once more, straight after a resize from the present capacity. */
	double rerun_hit_ratio; /* the only figure that counts on prefetching */
};

enum advice_size {
	ADVICE_HALF,
	ADVICE_NOW,
	ADVICE_TWICE,
	ADVICE_FOUR_TIMES,
	ADVICE_SIZES
};

/* The smallest size that reaches something; if none does, the one that holds everything. */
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
	bool enough_history;		 /* if not, the rest is zeros */

	struct forecast sizes[ADVICE_SIZES];
	/* Each half of the next, and the last holds everything. Without reruns. */
	struct forecast ladder[ADVICE_RUNGS];
	struct advice_goal for_hit_ratio, for_latency;
	struct forecast enough; /* more gains under a point */

	bool scripted; /* policy.script is set, and was left out */
	enum config_goal goal;
	struct advice_policy policies[ADVICE_MAX_POLICIES]; /* now; the best for the goal first */
	size_t policy_count, own_policy;
	bool should_switch; /* the first is clearly better than the own */
};

/* Uses what sim_replay() does of `config`. `history` may be empty. Draws progress bars. */
int advice_make(struct advice *advice, const struct trace *history, const struct config *config,
		const struct advice_question *question, struct problem *problem);

/* In plain words and ASCII. */
void advice_print(const struct advice *advice, FILE *stream);
/* As docs/advice.md describes it. NULL without memory. */
json_t *advice_json(const struct advice *advice);
