/* A histogram of durations. Any thread may add to it or read it, without a lock. */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

/* The last bucket has no upper bound. */
#define LATENCY_BUCKETS 21

/* Starts as zeros. */
struct latency {
	atomic_uint_least64_t counts[LATENCY_BUCKETS];
	atomic_uint_least64_t nanoseconds;
};

/* The longest duration that a bucket other than the last takes, in nanoseconds. */
int64_t latency_bound(unsigned bucket);

void latency_add(struct latency *latency, int64_t nanoseconds);
