#include "tournament.h"

#include <math.h>

/* Match 1 is the final, and match n is between the winners of 2n and 2n + 1. */
static size_t first_round(const struct cache *cache)
{
	return cache->slots / TOURNAMENT_LEAF_SIZE;
}

static size_t first_match(const struct cache *cache, const struct entry *entry)
{
	return first_round(cache) + entry_index(cache, entry) / TOURNAMENT_LEAF_SIZE;
}

static void invalidate(struct cache *cache, const struct entry *entry)
{
	for (size_t n = first_match(cache, entry); n && cache->matches[n].until_bytes; n /= 2)
		cache->matches[n].until_bytes = 0;
}

void tournament_insert(struct cache *cache, struct entry *entry, enum location from)
{
	location_enter(cache, entry, LOCATION_TOURNAMENT);
	invalidate(cache, entry);
}

void tournament_remove(struct cache *cache, const struct entry *entry)
{
	location_leave(cache, entry);
	invalidate(cache, entry);
}

/* A hit makes an entry younger, which can change only a match that the entry has won. */
void tournament_hit(struct cache *cache, struct entry *entry)
{
	if (cache->matches[first_match(cache, entry)].winner == entry_index(cache, entry))
		invalidate(cache, entry);
}

void tournament_resized(struct cache *cache, struct entry *entry)
{
	invalidate(cache, entry);
}

static double byte_age(const struct cache *cache, const struct entry *entry)
{
	return (double)(cache->requested_bytes - entry->seen_bytes);
}

static double request_age(const struct cache *cache, const struct entry *entry)
{
	return (double)(cache->requests - entry->seen);
}

static double score(const struct cache *cache, const struct entry *entry)
{
	double product = (double)entry->size * byte_age(cache, entry);

	return cache->policy->ages_by_requests ? product * request_age(cache, entry) : product;
}

/* Brings `until` forward to `span` from `now`, less a margin for rounding. */
static void limit(uint64_t *until, uint64_t now, double span)
{
	span *= 0.999;
	if (span < (double)(*until - now - 1) * 0.999)
		*until = now + 1 + (uint64_t)MAX(span, 0);
}

/* How far a clock can go before the ratio of two ages on it has fallen by `factor`. */
static double span_until_fallen(double older, double younger, double factor)
{
	double ratio = older / younger / factor;

	return ratio > 1 ? (older - ratio * younger) / (ratio - 1) : INFINITY;
}

/* Shortens the life of `match` to before `loser` could catch up. */
static void limit_validity(const struct cache *cache, struct match *match,
			   const struct entry *winner, const struct entry *loser, double high,
			   double low)
{
	double factor;

	if (!cache->policy->ages_by_requests) {
		if (loser->size > winner->size)
			limit(&match->until_bytes, cache->requested_bytes,
			      (high - low) / (double)(loser->size - winner->size));
		return;
	}
	if (loser->size <= winner->size)
		return;
	if (low == 0) {
		limit(&match->until_requests, cache->requests, 0);
		return;
	}
	/* Each clock may use up half of the lead. */
	factor = sqrt(high / low);
	limit(&match->until_bytes, cache->requested_bytes,
	      span_until_fallen(byte_age(cache, winner), byte_age(cache, loser), factor));
	limit(&match->until_requests, cache->requests,
	      span_until_fallen(request_age(cache, winner), request_age(cache, loser), factor));
}

static void challenge(const struct cache *cache, struct match *match, uint32_t challenger)
{
	const struct entry *old = &cache->entries[match->winner];
	const struct entry *new = &cache->entries[challenger];
	double old_score, new_score;

	if (!match->winner || !challenger) {
		match->winner |= challenger;
		return;
	}
	old_score = score(cache, old);
	new_score = score(cache, new);
	if (new_score != old_score ? new_score > old_score : entry_is_older(new, old)) {
		match->winner = challenger;
		limit_validity(cache, match, new, old, new_score, old_score);
	} else {
		limit_validity(cache, match, old, new, old_score, new_score);
	}
}

static bool stands(const struct cache *cache, const struct match *match)
{
	return cache->requested_bytes < match->until_bytes &&
	       cache->requests < match->until_requests;
}

static void play_heat(struct cache *cache, size_t n)
{
	struct match match = { UINT64_MAX, UINT64_MAX, 0 };
	uint32_t first = (n - first_round(cache)) * TOURNAMENT_LEAF_SIZE;
	uint32_t end = MIN(first + TOURNAMENT_LEAF_SIZE, cache->unused);

	for (uint32_t index = first; index < end; index++)
		if (cache->entries[index].location == LOCATION_TOURNAMENT)
			challenge(cache, &match, index);
	cache->matches[n] = match;
}

static void play_winners(struct cache *cache, size_t n)
{
	const struct match *left = &cache->matches[2 * n], *right = left + 1;
	struct match match = {
		.until_bytes = MIN(left->until_bytes, right->until_bytes),
		.until_requests = MIN(left->until_requests, right->until_requests),
		.winner = left->winner,
	};

	challenge(cache, &match, right->winner);
	cache->matches[n] = match;
}

struct entry *tournament_winner(struct cache *cache, const struct entry *ghost)
{
	size_t n = stands(cache, &cache->matches[1]) ? 0 : 1;

	/* Down to a lapsed match that has no lapsed one below it, and up once that is played. */
	while (n) {
		if (n >= first_round(cache)) {
			play_heat(cache, n);
			n /= 2;
		} else if (!stands(cache, &cache->matches[2 * n])) {
			n = 2 * n;
		} else if (!stands(cache, &cache->matches[2 * n + 1])) {
			n = 2 * n + 1;
		} else {
			play_winners(cache, n);
			n /= 2;
		}
	}
	return &cache->entries[cache->matches[1].winner];
}
