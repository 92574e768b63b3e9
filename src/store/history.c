/* Questions for the engine, from threads other than the keeper. */
#include "private.h"

#include <unistd.h>

#define PATIENCE	(250 * MILLISECOND)
#define LOADING_POLL_US 1000
#define RECENT_BLOCKS	1024

static int lock_loaded_engine(struct keeper *keeper, int64_t patience)
{
	int64_t deadline = clock_wall() + patience;

	while (lock_acquire_by(&keeper->engine_lock, deadline) == 0) {
		if (keeper->loaded)
			return 0;
		lock_release(&keeper->engine_lock);
		if (clock_wall() >= deadline)
			break;
		usleep(LOADING_POLL_US);
	}
	return -EAGAIN;
}

/* On success the engine has heard of every access so far. */
static int enter(struct store *store, int64_t patience)
{
	int error = lock_loaded_engine(&store->keeper, patience);

	if (error)
		return error;
	lock_acquire(&store->lock);
	events_deliver(store);
	lock_release(&store->lock);
	return 0;
}

static void leave(struct store *store)
{
	lock_release(&store->keeper.engine_lock);
}

struct meta_series history_series(struct store *store)
{
	if (enter(store, 10 * PATIENCE) == 0) {
		series_write(store, true);
		leave(store);
	}
	return meta_series_get(store->meta);
}

/* In the first half there may have been nothing to learn from. */
double history_prefetched_share(struct store *store)
{
	struct meta_series series = history_series(store);
	uint64_t blocks = MIN((series.end - series.first + 1) / 2, RECENT_BLOCKS);
	uint64_t prefetched = 0, missed = 0;

	for (uint64_t block = series.end - blocks; block < series.end; block++) {
		struct meta_access accesses[META_SERIES_BLOCK];

		for (ssize_t i = meta_series_read(store->meta, block, accesses); i-- > 0;) {
			prefetched += accesses[i].prefetched;
			missed += !accesses[i].hit;
		}
	}
	return (double)prefetched / (double)MAX(prefetched + missed, 1);
}

/* While the engine is busy, its last answer will do. */
void history_curve(struct store *store, struct curve *curve)
{
	bool entered = enter(store, PATIENCE) == 0;

	if (entered) {
		engine_curve(store->keeper.engine, curve);
		leave(store);
	}
	lock_acquire(&store->lock);
	if (entered)
		store->keeper.curve = *curve;
	else
		*curve = store->keeper.curve;
	lock_release(&store->lock);
}

ssize_t history_next(struct store *store, uint64_t id, struct engine_next *next, size_t most)
{
	int error = enter(store, 4 * PATIENCE);

	if (error)
		return error;

	size_t count = engine_next(store->keeper.engine, id, next, most);

	leave(store);
	return (ssize_t)count;
}
