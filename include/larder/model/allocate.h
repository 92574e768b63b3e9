/* Divides a cache among claims, along the convex hulls of their miss-ratio curves. No state. */
#pragma once

#include <stdbool.h>

#include <larder/model/curve.h>

/* What misses come to: the sum of a curve's two ratios, each times its weight. */
struct weights {
	double misses, byte_misses;
};

/* Met at a size where the misses come to `most` or less. Zero weights are always met. */
struct target {
	struct weights weights;
	double most;
};

#define CLAIM_TARGETS 2

struct claim {
	struct curve curve;  /* from size 0 */
	struct weights cost; /* in a unit that all claims share */
	struct target targets[CLAIM_TARGETS];
	uint64_t least, most;
	uint64_t footprint; /* all that it could fill */

	/* Results. */
	uint64_t earned; /* by `least`, its targets and its curve */
	uint64_t share;	 /* that, and a part of what nobody earned */

	/* Scratch: the next corner of its hull, and the cost saved by each byte on the way. */
	uint64_t corner;
	double slope;
};

/*
 * First each claim's `least`, which together must fit; then the targets, in order; then each byte
 * where it saves the most. `smooth` says that the policy turns a part of the way to a cliff in the
 * curve into that part of the gain, which LRU does not.
 */
void allocate(struct claim *const *claims, size_t count, uint64_t capacity, bool smooth);
