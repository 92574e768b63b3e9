/* A miss-ratio curve: how a cache of each size would do. A plain value. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define CURVE_MAX_POINTS 128

struct curve_point {
	uint64_t size;
	double miss_ratio, byte_miss_ratio;
};

struct curve {
	uint64_t requests;
	size_t count;
	struct curve_point points[CURVE_MAX_POINTS]; /* by rising size */
};

/*
 * Starts a curve with its sizes: each hundredth of `everything`, and below the first of them a few
 * smaller ones that are at least `least`. All but the last are edges of histogram buckets.
 */
void curve_init(struct curve *curve, uint64_t requests, uint64_t least, uint64_t everything);

/* Starts a curve with sizes from 0 to `capacity` in even steps, and far beyond in growing steps. */
void curve_init_around(struct curve *curve, uint64_t capacity);

/* Interpolates linearly at `size`, or returns the nearest end. The curve must have a point. */
struct curve_point curve_at(const struct curve *curve, uint64_t size);

/*
 * Returns the curve as `larder mrc --json` prints it, in under 16 KiB, or NULL without memory. The
 * caller frees the string.
 */
char *curve_json(const struct curve *curve);
