/* What the store counts for the stats and for the evictor. */
#pragma once

#include <larder/hits/intervals.h>
#include <larder/store/store.h>

/* The sums over the long reads from the cache's disk since its speed was last taken. */
struct disk_reads {
	uint64_t bytes;
	int64_t time;
};

/* Counts an open for reading, in all and in the partition with this tag. */
void counters_add_open(struct store *store, uint32_t tag, bool hit);
