/*
 * Spatial sampling: a file is in a sample if its point is below the rate. So a sample sees every
 * request for its files, and lowering the rate only ever takes files out.
 */
#pragma once

#include <stdint.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

/* No two ids have the same hash. */
static inline uint64_t sample_hash(uint64_t id)
{
	return XXH3_64bits(&id, sizeof(id));
}

/* From 0 up to, but not including, 1. It does not depend on the low bits, which tables may use. */
static inline double sample_point(uint64_t hash)
{
	return (double)(int64_t)(hash >> 11) * 0x1p-53;
}
