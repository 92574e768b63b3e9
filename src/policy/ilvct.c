/*
 * Improved LVCT (Acharya and others): evicts the largest size × caching time × requests since the
 * file's last request.
 */
#include "tournament.h"

const struct policy policy_ilvct = {
	.name = "ilvct",
	.locations = LOCATION_BIT(LOCATION_TOURNAMENT),
	.ages_by_requests = true,
	.insert = tournament_insert,
	.hit = tournament_hit,
	.resized = tournament_resized,
	.victim = tournament_winner,
};
