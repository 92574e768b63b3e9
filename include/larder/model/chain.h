/*
 * A sparse Markov chain over files: for each, the few files that have followed it, with weights
 * that fade. It also learns how often steps of each kind come true. One thread at a time.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <larder/base/stream.h>

/* Beyond this many files, one that has not been requested lately is forgotten. */
#define CHAIN_MAX_FILES	  ((uint32_t)1 << 19)
#define CHAIN_MAX_RESULTS 64

struct chain;

/* Where one reader is. It starts as all zeros. */
struct chain_cursor {
	uint64_t id;
	bool started;
	uint8_t origin; /* a hash of the file before */
	int streak;	/* of steps that the chain knew; if negative, of those that it got wrong */
};

struct chain_result {
	uint64_t id, size;
	double probability;
};

/* NULL without memory. */
struct chain *chain_create(void);
void chain_destroy(struct chain *chain);
/* It grows no further than this, though it does not shrink. */
void chain_limit(struct chain *chain, uint32_t files);

/* Moves the cursor to a file, and learns from the step. `time` is in nanoseconds. */
void chain_step(struct chain *chain, struct chain_cursor *cursor, int64_t time, uint64_t id,
		uint64_t size);
/* The file is gone, so no path leads to it or through it. */
void chain_forget(struct chain *chain, uint64_t id);

/* The ends of the likeliest paths from a file, likeliest first. Returns how many. */
size_t chain_next(const struct chain *chain, uint64_t id, struct chain_result *results,
		  size_t most);

/*
 * Likewise, down to a probability of `least`, but each step counts for how often its like has come
 * true. A step that was seen once is all but certain in a replay, and worthless in a shuffle.
 */
size_t chain_predict(const struct chain *chain, const struct chain_cursor *cursor, double least,
		     struct chain_result *results, size_t most);

void chain_save(const struct chain *chain, struct stream *stream);
/* Fills a new chain. After a failure, destroy it. */
int chain_load(struct chain *chain, struct stream *stream);
