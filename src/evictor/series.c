/* Writes every access to the series in the database, a block at a time. */
#include "private.h"

/* How long accesses wait in RAM, and so how many of them a crash may lose. */
#define WRITE_DELAY (2 * SECOND)
/* How far back to read at the start, for the intervals of earlier mounts. */
#define BLOCKS_AT_START 256

void series_load(struct evictor *evictor)
{
	struct meta_series blocks = meta_series_get(store_meta(evictor->store));
	uint64_t first = blocks.end - MIN(blocks.end - blocks.first, BLOCKS_AT_START);

	assert_engine_locked_only(evictor);
	for (uint64_t block = first; block < blocks.end; block++) {
		ssize_t count =
			meta_series_read(store_meta(evictor->store), block, evictor->series.block);

		lock_acquire(evictor->store_lock);
		for (ssize_t i = 0; i < count; i++)
			if (!is_extent_id(evictor->series.block[i].id))
				store_count_access(evictor->store, &evictor->series.block[i]);
		lock_release(evictor->store_lock);
	}
}

void series_record(struct evictor *evictor, const struct meta_access *access)
{
	struct series *series = &evictor->series;

	assert_engine_locked_only(evictor);
	series->block[series->count++] = *access;
	if (series->count == META_SERIES_BLOCK)
		series_write(evictor, true);
}

void series_write(struct evictor *evictor, bool now)
{
	struct series *series = &evictor->series;

	assert_engine_locked_only(evictor);
	if (!now && clock_monotonic() < series->write_due)
		return;
	meta_series_append(store_meta(evictor->store), series->block, series->count,
			   evictor->config.series.size);
	series->count = 0;
	series->write_due = clock_monotonic() + WRITE_DELAY;
}
