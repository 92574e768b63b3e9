/* Answers questions about past and expected accesses, on the asker's own thread. */
#include "private.h"

#include <unistd.h>

#define ENGINE_WAIT	(250 * MILLISECOND)
#define LOADING_POLL_US 1000
#define RECENT_BLOCKS	2048

static int lock_loaded_engine(struct evictor *evictor, int64_t timeout)
{
	int64_t deadline = clock_wall() + timeout;

	while (lock_acquire_by(&evictor->engine_lock, deadline) == 0) {
		if (evictor->loaded)
			return 0;
		lock_release(&evictor->engine_lock);
		if (clock_wall() >= deadline)
			break;
		usleep(LOADING_POLL_US);
	}
	return -EAGAIN;
}

/* Takes the engine lock and delivers the queued events. Returns -EAGAIN after `timeout`. */
static int lock_current_engine(struct evictor *evictor, int64_t timeout)
{
	int error = lock_loaded_engine(evictor, timeout);

	if (error)
		return error;
	lock_acquire(evictor->store_lock);
	events_deliver(evictor);
	lock_release(evictor->store_lock);
	return 0;
}

static void unlock_engine(struct evictor *evictor)
{
	lock_release(&evictor->engine_lock);
}

void evictor_save(struct evictor *evictor)
{
	if (lock_current_engine(evictor, ENGINE_WAIT) < 0)
		return;
	series_write(evictor, true);
	state_save(evictor);
	unlock_engine(evictor);
}

struct meta_series history_series(struct evictor *evictor)
{
	if (lock_current_engine(evictor, 10 * ENGINE_WAIT) == 0) {
		series_write(evictor, true);
		unlock_engine(evictor);
	}
	return meta_series_get(store_meta(evictor->store));
}

struct outcomes {
	uint32_t accesses, prefetched, missed;
};

/* Counts the latest accesses of one block, up to `limit` of them. */
static struct outcomes count_block(struct meta *meta, uint64_t block, uint32_t limit)
{
	struct meta_access accesses[META_SERIES_BLOCK];
	struct outcomes outcomes = { 0 };

	for (ssize_t i = meta_series_read(meta, block, accesses);
	     i-- > 0 && outcomes.accesses < limit;) {
		if (is_extent_id(accesses[i].id))
			continue;
		outcomes.accesses++;
		outcomes.prefetched += accesses[i].prefetched;
		outcomes.missed += !accesses[i].hit;
	}
	return outcomes;
}

/*
 * Only the later half of the accesses counts: in the earlier, the engine was still learning. Half
 * of the blocks would not do, since a block may hold as little as one access.
 */
double history_prefetched_share(struct evictor *evictor)
{
	struct meta *meta = store_meta(evictor->store);
	struct meta_series series = history_series(evictor);
	size_t count = MIN(series.end - series.first, RECENT_BLOCKS);
	struct outcomes blocks[RECENT_BLOCKS]; /* the newest first */
	uint32_t left = 0, prefetched = 0, missed = 0;

	for (size_t i = 0; i < count; i++) {
		blocks[i] = count_block(meta, series.end - 1 - i, UINT32_MAX);
		left += blocks[i].accesses;
	}
	left = (left + 1) / 2;
	for (size_t i = 0; i < count && left; i++) {
		if (blocks[i].accesses > left)
			blocks[i] = count_block(meta, series.end - 1 - i, left);
		left -= blocks[i].accesses;
		prefetched += blocks[i].prefetched;
		missed += blocks[i].missed;
	}
	return (double)prefetched / MAX(prefetched + missed, 1);
}

double history_overhead(struct evictor *evictor)
{
	lock_acquire(evictor->store_lock);
	double overhead = evictor->overhead;
	lock_release(evictor->store_lock);

	return overhead;
}

const char *history_active_policy(struct evictor *evictor)
{
	lock_acquire(evictor->store_lock);
	const char *policy = evictor->stats.active_policy;
	lock_release(evictor->store_lock);

	return policy;
}

bool history_may_prefetch(struct evictor *evictor)
{
	struct config config;

	store_config(evictor->store, &config);
	return config.prefetch.mode != CONFIG_PREFETCH_OFF &&
	       !backing_speed(evictor->backing).is_local_ssd;
}

void history_curve(struct evictor *evictor, struct curve *curve)
{
	bool locked = lock_current_engine(evictor, ENGINE_WAIT) == 0;

	if (locked) {
		engine_curve(evictor->engine, curve);
		unlock_engine(evictor);
	}
	lock_acquire(evictor->store_lock);
	if (locked)
		evictor->curve = *curve;
	else
		*curve = evictor->curve;
	lock_release(evictor->store_lock);
}

ssize_t history_next(struct evictor *evictor, uint64_t id, struct engine_next *next, size_t most)
{
	int error = lock_current_engine(evictor, 4 * ENGINE_WAIT);

	if (error)
		return error;

	size_t count = engine_next(evictor->engine, id, next, most);

	unlock_engine(evictor);
	return (ssize_t)count;
}

size_t history_intervals(struct evictor *evictor,
			 struct history_interval intervals[HISTORY_INTERVALS])
{
	lock_acquire(evictor->store_lock);
	size_t count = store_intervals(evictor->store, intervals);
	lock_release(evictor->store_lock);

	return count;
}
