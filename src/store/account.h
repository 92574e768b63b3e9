/*
 * What a copy's readers have earned. This is the ski-rental problem: reading only what is asked for
 * is renting, and fetching more is buying. Each byte that readers had to fetch earns one more, so a
 * large file costs at most twice what was asked for, and an allowance.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct copy;

/* An account lasts across opens, while the copy is in RAM and incomplete. All but one in bytes. */
struct account {
	uint64_t used;		  /* read in runs that needed the backing mount */
	uint64_t fetched;	  /* asked of the source for readers, and ahead of them */
	uint64_t waited;	  /* what the link could have moved in readers' round trips */
	uint64_t chunks_at_close; /* how many chunks the copy had when it was last deactivated */
};

/* How much of the rest of a file is fetched in the background. */
enum fill {
	FILL_NONE,
	FILL_PACED, /* as much as the readers go on earning, while the file is open */
	FILL_WHOLE
};

/* Called when the copy is activated. Forgets earnings that say nothing about the new readers. */
void account_open(struct copy *copy);
/* Counts a round trip in which a reader waits and the link moves nothing of the file. */
void account_note_wait(struct copy *copy);
/* Counts bytes that are asked of the source. */
void account_charge(struct copy *copy, uint64_t bytes);
/* Takes back the charge for bytes that did not come. */
void account_refund(struct copy *copy, uint64_t bytes);
/* Whether `bytes` more may be fetched, for a read or ahead of one. */
bool account_affords(const struct copy *copy, uint64_t bytes);
/* Whether a paced fill may fetch one more chunk. */
bool account_affords_fill(const struct copy *copy);
/* The fill that the readers have earned so far. */
enum fill account_earned_fill(const struct copy *copy);
