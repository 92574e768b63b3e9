/*
 * Files that were prefetched and have had no access yet. They are kept here, outside the policy. A
 * guess is first expected, and then overdue; each predictor earns credit by the one and loses it by
 * the other.
 */
#pragma once

#include <larder/base/list.h>
#include <larder/base/stream.h>
#include <larder/base/table.h>
#include <larder/engine/engine.h>

struct guess {
	struct table_link link; /* by id */
	struct list order;	/* in its predictor's `expected`, or in `overdue` */
	uint64_t size;		/* in the cache */
	uint64_t since;		/* the predictor's clock when it was last expected */
	enum engine_predictor predictor;
	bool landed, overdue;
	bool counted; /* as issued, which one from saved state was not */
};

struct predictor {
	struct list expected; /* the oldest first */
	size_t count;
	uint64_t clock;
	double credit;
};

struct guesses {
	const struct engine_host *host;
	struct table table;
	struct predictor predictors[ENGINE_PREDICTORS];
	struct list overdue;
	uint64_t bytes; /* of all that have landed */
	struct engine_prefetch_counts counts;
};

/* Borrows `host`. All zeros may be finished. */
int guesses_init(struct guesses *guesses, const struct engine_host *host);
void guesses_finish(struct guesses *guesses);

struct guess *guesses_find(const struct guesses *guesses, uint64_t id);
/* For a file that has no guess. When there are too many, one is evicted. */
int guesses_add(struct guesses *guesses, uint64_t id, enum engine_predictor predictor);
/* It is expected once more. */
void guesses_renew(struct guesses *guesses, struct guess *guess);
void guesses_land(struct guesses *guesses, struct guess *guess, uint64_t size);

/* Both free the guess. */
void guesses_use(struct guesses *guesses, struct guess *guess);
void guesses_waste(struct guesses *guesses, struct guess *guess);

/* After an access that missed or used a guess. Other hits take no room, so they age nothing. */
void guesses_age(struct guesses *guesses, bool missed, unsigned readers);

bool guesses_pay(const struct guesses *guesses, enum engine_predictor predictor);

/* Both return the bytes freed: `bytes`, if they can. */
uint64_t guesses_evict_overdue(struct guesses *guesses, uint64_t bytes);
uint64_t guesses_evict_expected(struct guesses *guesses, uint64_t bytes);

void guesses_save(const struct guesses *guesses, struct stream *stream);
/* Those that `is_wanted` come back, as overdue. */
int guesses_load(struct guesses *guesses, struct stream *stream,
		 bool (*is_wanted)(void *context, uint64_t id), void *context);
