/* The lines that `larder stats --watch` adds: how the counts have moved lately. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define WATCH_SAMPLES 41

struct watch_sample {
	int64_t time; /* clock_monotonic() */
	uint64_t hits, misses, fetched_bytes, evictions;
};

/* Starts as zeros. */
struct watch {
	struct watch_sample samples[WATCH_SAMPLES]; /* the newest last */
	size_t count;
};

void watch_add(struct watch *watch, const struct watch_sample *sample);
/* Prints the charts to stdout. Prints nothing until there are two samples. */
void watch_print(const struct watch *watch);
