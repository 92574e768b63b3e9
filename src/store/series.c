/* The accesses over time: all of them in the database, and the latest by interval in RAM. */
#include "private.h"

#include <stdlib.h>

/* What a crash may lose. */
#define WRITE_DELAY (2 * SECOND)
/* How far back to read at the start, for the intervals of earlier mounts. */
#define BLOCKS_AT_START 256

void series_count(struct store *store, const struct meta_access *access)
{
	struct series *series = &store->series;
	int64_t start = access->time / SECOND / HISTORY_INTERVAL_SECONDS * HISTORY_INTERVAL_SECONDS;
	struct history_interval *last =
		&series->intervals[(series->interval_count + HISTORY_INTERVALS - 1) %
				   HISTORY_INTERVALS];

	/* Threads take the time before the lock, so a late access counts in the next interval. */
	if (!series->interval_count || start > last->start ||
	    start < last->start - HISTORY_INTERVAL_SECONDS) {
		last = &series->intervals[series->interval_count++ % HISTORY_INTERVALS];
		*last = (struct history_interval){ .start = start };
	}
	if (access->hit) {
		last->hits++;
		last->hit_bytes += access->size;
	} else {
		last->misses++;
		last->missed_bytes += access->size;
	}
}

size_t history_intervals(struct store *store, struct history_interval intervals[HISTORY_INTERVALS])
{
	const struct series *series = &store->series;

	lock_acquire(&store->lock);
	size_t count = MIN(series->interval_count, HISTORY_INTERVALS);

	for (size_t i = 0; i < count; i++)
		intervals[i] =
			series->intervals[(series->interval_count - count + i) % HISTORY_INTERVALS];
	lock_release(&store->lock);
	return count;
}

void series_load(struct store *store)
{
	struct meta_series blocks = meta_series_get(store->meta);
	uint64_t first = blocks.end - MIN(blocks.end - blocks.first, BLOCKS_AT_START);

	for (uint64_t block = first; block < blocks.end; block++) {
		ssize_t count = meta_series_read(store->meta, block, store->series.block);

		for (ssize_t i = 0; i < count; i++)
			series_count(store, &store->series.block[i]);
	}
}

void series_record(struct store *store, const struct meta_access *access)
{
	struct series *series = &store->series;

	series->block[series->count++] = *access;
	if (series->count == META_SERIES_BLOCK)
		series_write(store, true);
}

/* The settings change only under the engine lock. */
void series_write(struct store *store, bool now)
{
	struct series *series = &store->series;

	if (!now && clock_monotonic() < series->write_due)
		return;
	meta_series_append(store->meta, series->block, series->count, store->config.series.size);
	series->count = 0;
	series->write_due = clock_monotonic() + WRITE_DELAY;
}
