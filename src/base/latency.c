#include <larder/base/latency.h>

/* From 5 µs to 10 s. */
static const int64_t bounds[LATENCY_BUCKETS - 1] = {
	5000,	   10000,     25000,	  50000,      100000,	  250000,      500000,
	1000000,   2500000,   5000000,	  10000000,   25000000,	  50000000,    100000000,
	250000000, 500000000, 1000000000, 2500000000, 5000000000, 10000000000,
};

int64_t latency_bound(unsigned bucket)
{
	return bounds[bucket];
}

void latency_add(struct latency *latency, int64_t nanoseconds)
{
	unsigned bucket = 0;

	while (bucket < LATENCY_BUCKETS - 1 && nanoseconds > bounds[bucket])
		bucket++;
	atomic_fetch_add_explicit(&latency->counts[bucket], 1, memory_order_relaxed);
	atomic_fetch_add_explicit(&latency->nanoseconds, nanoseconds, memory_order_relaxed);
}
