/* The store counts hits and misses by intervals of time, and keeps the latest intervals in RAM. */
#pragma once

#include <stdint.h>

#define HISTORY_INTERVAL_SECONDS 10
#define HISTORY_INTERVALS	 360

struct history_interval {
	int64_t start; /* seconds since the epoch */
	uint64_t hits, misses;
	uint64_t hit_bytes, missed_bytes; /* the sizes of the files that were opened */
};
