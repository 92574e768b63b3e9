/* Counts the opens for reading that did not find their whole file cached, by reason. */
#pragma once

#include <stdint.h>

#include <larder/hits/miss_reason.h>

struct tree;

/* Indexed by reason. */
struct miss_counts {
	uint64_t all[MISS_REASONS];
	/* When each last came up, by clock_monotonic(), or 0. A lack of room counts at once. */
	int64_t last[MISS_REASONS];
};

/* Copies out the counts. Takes no lock. */
struct miss_counts tree_misses(const struct tree *tree);
