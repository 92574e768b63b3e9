/*
 * Tells the policy "fan" how many files it may drop, from how many have come back.
 *
 * A file whose fan has finished is expired, and is then either dropped or spared. Both kinds are
 * watched, so the evidence goes on when the dropping has stopped. A return is an access to an
 * expired file that LRU would still hold. Two accounts are kept, both in files:
 *
 * - The credit gains one for each expired file, and loses RETURN_COST for each return. Nothing is
 *   dropped while the credit is negative.
 * - The budget gains a small part of each miss that LRU has too, and loses one for each dropped
 *   file. Unless a clear fan vouches for them, files are dropped only within the budget, which
 *   therefore covers the return of them all. A dropped file that stays away pays back double.
 */
#pragma once

#include "ghosts.h"

/* Expired files that count as having stayed away once the timeline has reached `due`. */
struct cohort {
	uint64_t dropped, spared, due;
};

struct returns {
	struct ghosts dropped, spared;
	double credit, budget;
	struct cohort older, newer; /* files join only the newer, so that the older falls due */
};

int returns_init(struct returns *returns);
/* Accepts a struct that is all zeros. */
void returns_finish(struct returns *returns);

/*
 * Notes an access at the position `now`. `room` is the free space of the cache, which is as much of
 * the dropped files as LRU would hold.
 */
void returns_note_access(struct returns *returns, uint64_t id, bool hit, uint64_t now,
			 uint64_t room);
/* Notes an expired file, which counts as having stayed away from the position `due` on. */
void returns_note_expired(struct returns *returns, uint64_t id, uint64_t size, bool dropped,
			  uint64_t due);
/* How many expired files may be dropped now. `vouched` of them need no budget. */
uint64_t returns_allowance(const struct returns *returns, uint64_t vouched);

void returns_save(const struct returns *returns, struct stream *stream);
void returns_load(struct returns *returns, struct stream *stream);
