/* Why an open for reading did not find its whole file cached. */
#pragma once

#include <stdint.h>

struct tree;

/* docs/monitoring.md says what each one means. */
enum miss_reason {
	MISS_NONE, /* the open was a hit */
	MISS_FIRST,
	MISS_EVICTED,
	MISS_CHANGED,
	MISS_PARTIAL,
	MISS_EXCLUDED,
	MISS_TOO_LARGE,
	MISS_NO_ROOM,
	MISS_REASONS
};

/* Indexed by reason. */
struct miss_counts {
	uint64_t all[MISS_REASONS];
	/* When the reason last came up, by clock_monotonic(), or 0. A lack of room counts at once.
	 */
	int64_t last[MISS_REASONS];
};

/* The reason as the stats and the request log spell it; empty for MISS_NONE. */
const char *miss_reason_name(enum miss_reason reason);

/* Copies out the counts. Takes no lock. */
struct miss_counts tree_misses(const struct tree *tree);
