/*
 * Least Value based on Caching Time (Jiang and Zhang): evicts the largest size × caching time. A
 * file's caching time is the bytes requested since its last request, repeats included.
 */
#include "tournament.h"

const struct policy policy_lvct = {
	.name = "lvct",
	.locations = LOCATION_BIT(LOCATION_TOURNAMENT),
	.insert = tournament_insert,
	.hit = tournament_hit,
	.resized = tournament_resized,
	.victim = tournament_winner,
};
