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

/* Starts one with sizes from 0 up to `capacity` in even steps, and in growing steps far beyond. */
void curve_init_around(struct curve *curve, uint64_t capacity);

/* On the straight line between two points; beyond the ends, the nearest. There must be a point. */
struct curve_point curve_at(const struct curve *curve, uint64_t size);

/* As `larder mrc --json` prints it: under 16 KiB. The caller frees it. NULL without memory. */
char *curve_json(const struct curve *curve);
