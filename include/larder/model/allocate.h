/* Divides a cache among claims, along the convex hulls of their miss-ratio curves. No state. */
#pragma once

#include <stdbool.h>

#include <larder/model/curve.h>

/* The cost of misses at a point of a curve is the sum of its two ratios, each times its weight. */
struct weights {
	double misses, byte_misses;
};

/* A target is met where the cost of misses is `most` or less. Zero weights are always met. */
struct target {
	struct weights weights;
	double most;
};

#define CLAIM_TARGETS 2

/* One partition's demand for space. Sizes are in bytes. */
struct claim {
	struct curve curve;  /* from size 0 */
	struct weights cost; /* in a unit that all claims share */
	struct target targets[CLAIM_TARGETS];
	uint64_t least, most; /* bounds on the share */
	uint64_t footprint;   /* the most that the partition could fill */

	/* Results. */
	uint64_t guaranteed; /* for `least` and the targets; more beside a scanner */
	uint64_t earned;     /* the space justified by `least`, the targets and the curve */
	uint64_t share;	     /* `earned`, plus a part of the space that no claim earned */

	/* Scratch: the next corner of its hull, and the cost saved by each byte on the way. */
	uint64_t corner;
	double slope;
};

/*
 * Sets the results in each claim. Serves each claim's `least` first, and these must fit
 * together; then the targets, in order; then gives each byte where it saves the most. `smooth` says
 * that the policy gains in proportion from a size short of a cliff in the curve, which LRU does
 * not.
 */
void allocate(struct claim *const *claims, size_t count, uint64_t capacity, bool smooth);
