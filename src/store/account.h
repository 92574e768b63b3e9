/*
 * What readers have earned. This is the ski-rental problem: reading only what is asked for is
 * renting, and fetching more is buying. Each byte that a reader needs from the source pays for
 * itself and for one more.
 *
 * Earnings first refill the store's allowance, on which any copy may draw so that its first reads
 * are cached. The rest are the copy's own savings. So all copies together cost at most twice what
 * was asked for, and one allowance. Only the fills of small and medium files come on top.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct copy;

/* An account lasts across opens, while the copy is in RAM and incomplete. */
struct account {
	uint64_t used;		  /* bytes read in runs that needed the source */
	uint64_t waited;	  /* bytes that the link could have moved in readers' round trips */
	uint64_t savings;	  /* bytes earned and not spent */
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
/* Counts a read that needs the source, or is served by what was fetched ahead of it. */
void account_note_read(struct copy *copy, uint64_t bytes);
/* Pays for bytes that are asked of the source. Returns the price, which is 0 in a whole fill. */
uint64_t account_charge(struct copy *copy, uint64_t bytes);
/* Gives back the price of bytes that did not come. */
void account_refund(struct copy *copy, uint64_t price);
/* Whether `bytes` more may be fetched, for a read or ahead of one. */
bool account_affords(const struct copy *copy, uint64_t bytes);
/* The fill that the readers have earned so far. */
enum fill account_earned_fill(const struct copy *copy);
