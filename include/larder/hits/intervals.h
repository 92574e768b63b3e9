/* Hits and misses, counted by intervals of time. The owner of a `struct intervals` locks it. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define HISTORY_INTERVAL_SECONDS 10
#define HISTORY_INTERVALS	 360

struct history_interval {
	int64_t start; /* seconds since the epoch */
	uint64_t hits, misses;
	uint64_t hit_bytes, missed_bytes; /* the sizes of the files that were opened */
};

/* A ring of the latest intervals that had any access. */
struct intervals {
	struct history_interval ring[HISTORY_INTERVALS];
	uint64_t count; /* of all intervals so far, including those that were overwritten */
};

/* Counts an open of a file of `size` bytes. `time` is by clock_wall(). */
void intervals_add(struct intervals *intervals, int64_t time, bool hit, uint64_t size);
/* Copies out the intervals, oldest first, and returns how many. */
size_t intervals_list(const struct intervals *all, struct history_interval list[HISTORY_INTERVALS]);
