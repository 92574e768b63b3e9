/*
 * Finds the entry with the largest size × age, exactly, without a sort. Scores grow at different
 * rates, so a heap cannot hold them. In a kinetic tournament each match remembers its winner and
 * how long that result is sure to stand, and only the matches that have lapsed are played again.
 */
#pragma once

#include "policy.h"

/* The number of entries in one match of the first round. */
#define TOURNAMENT_LEAF_SIZE 4

/* One match of the tournament. A match that is all zeros must be played again. */
struct match {
	/* The result stands while both clocks are below these. */
	uint64_t until_bytes, until_requests;
	uint32_t winner;
};

static inline size_t tournament_matches(uint32_t slots)
{
	return (size_t)slots / TOURNAMENT_LEAF_SIZE * 2;
}

void tournament_remove(struct cache *cache, const struct entry *entry);

/* Callbacks for struct policy: insert, hit, resized and victim. */
void tournament_insert(struct cache *cache, struct entry *entry, enum location from);
void tournament_hit(struct cache *cache, struct entry *entry);
void tournament_resized(struct cache *cache, struct entry *entry);
struct entry *tournament_winner(struct cache *cache, const struct entry *ghost);
