/*
 * The files that were prefetched and have not been accessed yet. They stay outside the policy. Each
 * is expected at first, and becomes overdue if its access does not come in time. A predictor gains
 * credit when one of its files is used, and loses credit when one is overdue or dropped.
 *
 * Invariant: a file is on the `overdue` list if its `overdue` flag is set, and otherwise on the
 * `expected` list of its predictor.
 */
#pragma once

#include <larder/base/list.h>
#include <larder/base/stream.h>
#include <larder/base/table.h>
#include <larder/engine/engine.h>

struct prefetched_file {
	struct table_link link; /* by id */
	struct list order;	/* in its predictor's `expected`, or in `overdue` */
	uint64_t size;		/* bytes in the cache; 0 until the file has arrived */
	uint64_t since;		/* the predictor's clock when the file was last predicted */
	enum engine_predictor predictor;
	bool arrived, overdue;
	bool counted; /* included in counts.issued; false for a file from saved state */
};

struct predictor {
	struct list expected; /* the oldest first */
	size_t count;	      /* the length of `expected` */
	uint64_t clock;	      /* advanced by prefetched_age() */
	double credit;	      /* the predictor is followed while this is positive */
};

struct prefetched_set {
	const struct engine_host *host;
	struct table table;
	struct predictor predictors[ENGINE_PREDICTORS];
	struct list overdue;
	uint64_t bytes; /* of the files that have arrived */
	struct engine_prefetch_counts counts;
};

/* Borrows `host`. prefetched_finish() also accepts a set that is all zeros. */
int prefetched_init(struct prefetched_set *set, const struct engine_host *host);
void prefetched_finish(struct prefetched_set *set);

struct prefetched_file *prefetched_find(const struct prefetched_set *set, uint64_t id);
/*
 * Adds an expected file, which must not be in the set. A full set first evicts an overdue file, and
 * returns -ENOMEM if there is none to evict.
 */
int prefetched_add(struct prefetched_set *set, uint64_t id, enum engine_predictor predictor);
/* Marks a file as expected again, and restarts its wait. */
void prefetched_renew(struct prefetched_set *set, struct prefetched_file *file);
/* Records that a file is now in the cache with this size. */
void prefetched_arrive(struct prefetched_set *set, struct prefetched_file *file, uint64_t size);

/* Remove and free a file that was accessed (use), or that left the cache unread (waste). */
void prefetched_use(struct prefetched_set *set, struct prefetched_file *file);
void prefetched_waste(struct prefetched_set *set, struct prefetched_file *file);

/*
 * Advances the predictors' clocks, after an access that missed or used a prefetched file. Other
 * hits take no room, so they age nothing. `readers` is the number of active readers.
 */
void prefetched_age(struct prefetched_set *set, bool missed, unsigned readers);

/* Whether the predictor's credit is positive. */
bool prefetched_has_credit(const struct prefetched_set *set, enum engine_predictor predictor);

/* Evict overdue or expected files until `bytes` are freed, if possible. Return the bytes freed. */
uint64_t prefetched_evict_overdue(struct prefetched_set *set, uint64_t bytes);
uint64_t prefetched_evict_expected(struct prefetched_set *set, uint64_t bytes);

void prefetched_save(const struct prefetched_set *set, struct stream *stream);
/* Restores the saved files that `is_wanted` accepts, as overdue. */
int prefetched_load(struct prefetched_set *set, struct stream *stream,
		    bool (*is_wanted)(void *context, uint64_t id), void *context);
