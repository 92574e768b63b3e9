/*
 * The module `model` learns from accesses and decides nothing. Its objects are independent: a chain
 * predicts the next file (this header), shards.h estimates a miss-ratio curve (curve.h), a timeline
 * holds the latest accesses (timeline.h), fans.h finds working sets in a timeline, and allocate.h
 * divides a capacity by curves.
 *
 * Invariants:
 * - One thread at a time uses an object. Nothing here locks, does I/O or reads a clock.
 * - Each object has bounded memory, except for a curve in the mode SHARDS_EXACT.
 * - A file has at most one node in a chain, and an edge to a forgotten file leads nowhere.
 * - The shares that allocate() gives add up to no more than the capacity.
 *
 * The chain is a sparse Markov chain over files. For each file it keeps the few files that have
 * followed, with weights that fade. It also learns how often each kind of prediction comes true.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <larder/base/stream.h>

/* Beyond this many files, one that has not been requested lately is forgotten. */
#define CHAIN_MAX_FILES	  ((uint32_t)1 << 19)
#define CHAIN_MAX_RESULTS 64
#define CHAIN_RECENT	  16

struct chain;

/* One reader's position in the chain. A new cursor is all zeros. */
struct chain_cursor {
	uint64_t id;
	bool started;
	uint8_t origin; /* a hash of the file before */
	int streak;	/* consecutive steps that the chain knew; if negative, that it got wrong */
	uint16_t recent[CHAIN_RECENT]; /* hashes of the reader's latest files, the last first */
	bool at_hub; /* the reader's last file was `hub`, which the cursor passed over */
	uint64_t hub;
};

struct chain_result {
	uint64_t id, size;
	double probability;
};

/* NULL without memory. */
struct chain *chain_create(void);
void chain_destroy(struct chain *chain);
/* Stops the chain from growing beyond this many files. A larger chain does not shrink. */
void chain_limit(struct chain *chain, uint32_t files);

/*
 * Moves the cursor to a file, and learns from the step. `time` is in nanoseconds.
 *
 * A hub is a file that many different files follow, such as the index in `index, a, index, b`. The
 * cursor passes over a hub that its reader has read lately, so the chain learns that b follows a.
 */
void chain_step(struct chain *chain, struct chain_cursor *cursor, int64_t time, uint64_t id,
		uint64_t size);
/* Forgets a file that is gone, so that no path leads to it or through it. */
void chain_forget(struct chain *chain, uint64_t id);

/*
 * Fills `results` with the files likeliest to follow `id` in any number of steps, likeliest first.
 * Returns how many.
 */
size_t chain_next(const struct chain *chain, uint64_t id, struct chain_result *results,
		  size_t most);

/*
 * Fills `results` with the files that a reader is likeliest to want, down to a probability of
 * `least`, and returns how many. Unlike chain_next(), this weighs each step by how often steps of
 * its kind have come true: a step seen once is almost certain in a replay, and worthless in a
 * shuffle.
 */
size_t chain_predict(const struct chain *chain, const struct chain_cursor *cursor, double least,
		     struct chain_result *results, size_t most);

void chain_save(const struct chain *chain, struct stream *stream);
/* Fills a new chain. After a failure, destroy the chain. */
int chain_load(struct chain *chain, struct stream *stream);
