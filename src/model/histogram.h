/* Buckets of cache sizes: exact up to 256 bytes, and then 128 to each doubling. */
#pragma once

#include <stdint.h>

#include <larder/base/util.h>

#define HISTOGRAM_STEP_BITS 7
#define HISTOGRAM_MAX_SIZE  ((uint64_t)1 << 62)
#define HISTOGRAM_BUCKETS   ((63 - HISTOGRAM_STEP_BITS) << HISTOGRAM_STEP_BITS)

static inline size_t histogram_bucket(uint64_t size)
{
	uint64_t below = MIN(MAX(size, 1), HISTOGRAM_MAX_SIZE) - 1;
	int shift = 63 - __builtin_clzll(below | 1 << HISTOGRAM_STEP_BITS) - HISTOGRAM_STEP_BITS;

	return ((size_t)shift << HISTOGRAM_STEP_BITS) + (below >> shift);
}

/* The largest size in a bucket. */
static inline uint64_t histogram_edge(size_t bucket)
{
	size_t shift = MAX(bucket >> HISTOGRAM_STEP_BITS, 1) - 1;

	return (uint64_t)(bucket - (shift << HISTOGRAM_STEP_BITS) + 1) << shift;
}
