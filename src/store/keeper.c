/*
 * The thread that feeds the engine. Others queue events for it and go on, so no hit waits for a
 * policy, a clean-up or the saving of the engine's state.
 */
#include "private.h"

#include <stdlib.h>

#include <larder/base/log.h>
#include <larder/base/thread.h>

#define TICK SECOND

void keeper_wake(struct store *store)
{
	store->keeper.urgent = true;
	pthread_cond_signal(&store->keeper.wake);
}

uint64_t keeper_evict(struct store *store, uint64_t id, uint64_t bytes)
{
	events_deliver(store);
	lock_release(&store->lock);
	ticker_await_ranking(store, true);

	uint64_t freed = engine_make_room(store->keeper.engine, id, bytes);
	lock_acquire(&store->lock);
	return freed;
}

/* The keeper wakes from the disk after each unlink, and would put off the hits of its processor. */
static bool clean(struct engine *engine, bool at_length)
{
	bool batch = at_length && thread_begin_batch();
	bool cleaned = engine_clean(engine);

	if (batch)
		thread_end_batch();
	return cleaned;
}

static void tend(struct store *store)
{
	struct keeper *keeper = &store->keeper;

	host_tell_speeds(store);
	lock_acquire(&store->lock);
	uint64_t capacity = pins_leave(store, &store->config, store->space.capacity);

	events_deliver(store);
	survey_advance(store, FOREVER); /* only if a read has failed so far */
	if (store->dir)
		space_serve(store);
	/* Of a file that was pinned or unpinned meanwhile, the engine may or may not have heard. */
	capacity = MAX(capacity, pins_leave(store, &store->config, store->space.capacity));
	lock_release(&store->lock);
	host_tell_capacity(store, capacity);

	ticker_await_ranking(store, false);

	bool resumed = engine_is_cleaning(keeper->engine);
	bool cleaned = clean(keeper->engine, resumed) || resumed;
	bool unfinished = engine_is_cleaning(keeper->engine);
	const char *active_policy = engine_active_policy(keeper->engine);

	lock_acquire(&store->lock);
	store->cleanups += cleaned && !unfinished;
	keeper->urgent |= unfinished;
	keeper->unsaved |= cleaned;
	keeper->active_policy = active_policy;
	partitions_refresh(store);
	keeper->prefetch_counts = engine_prefetch_counts(keeper->engine);
	space_empty_trash(store);
	lock_release(&store->lock);
}

/* With neither lock held. Returns false when it is time to stop. */
static bool await_work(struct store *store)
{
	struct keeper *keeper = &store->keeper;

	lock_acquire(&store->lock);
	int64_t sweep_due = plan_due_sweeps(store);

	if (!keeper->urgent && !keeper->stopping)
		lock_wait_until(&keeper->wake, &store->lock,
				MIN(sweep_due, clock_monotonic() + TICK));
	keeper->urgent = false;

	bool stopping = keeper->stopping;

	lock_release(&store->lock);
	return !stopping;
}

void store_begin(struct store *store)
{
	lock_acquire(&store->lock);
	store->keeper.begun = true;
	keeper_wake(store);
	lock_release(&store->lock);
}

/* Returns false if a stop cut it short, which is then not kept waiting for the engine either. */
static bool finish_survey(struct store *store)
{
	struct keeper *keeper = &store->keeper;

	lock_acquire(&store->lock);
	while (!keeper->begun && !keeper->stopping)
		lock_wait(&keeper->wake, &store->lock);

	int error = survey_advance(store, FOREVER);
	bool goes_on = !keeper->stopping || store->survey.done;

	lock_release(&store->lock);

	if (error)
		log_warning("cannot count the copies in %s, so nothing more is cached; if this "
			    "lasts, mount again",
			    store->dir->path);
	return goes_on;
}

static void *keep(void *argument)
{
	struct store *store = argument;
	struct keeper *keeper = &store->keeper;
	int64_t save_due = clock_monotonic() + SAVE_INTERVAL;
	bool running = true;

	if (!finish_survey(store))
		return NULL;
	lock_acquire(&keeper->engine_lock);
	state_load(store);
	keeper->loaded = true;
	ticker_begin(store);
	lock_release(&keeper->engine_lock);

	while (running) {
		running = await_work(store);
		lock_acquire(&keeper->engine_lock);
		tend(store);
		series_write(store, !running);
		if (!running || clock_monotonic() >= save_due)
			save_due = state_save(store);
		lock_release(&keeper->engine_lock);
	}
	return NULL;
}

int keeper_start(struct store *store, struct problem *problem)
{
	struct keeper *keeper = &store->keeper;
	const struct engine_host host = host_for(store);
	int error = engine_create(&store->config, store->space.capacity, &host, &keeper->engine,
				  problem);

	if (error)
		return error;
	if (events_init(keeper) < 0)
		return problem_set(problem, -ENOMEM, "out of memory");
	keeper->active_policy = engine_active_policy(keeper->engine);
	partitions_refresh(store);
	series_load(store);
	keeper->capacity = store->space.capacity;
	keeper->audit_next = HOLDINGS_END;
	keeper->urgent = true;
	keeper->started = true;
	error = thread_start(&keeper->thread, "larder-keeper", keep, store);
	if (!error)
		return 0;
	keeper->started = false;
	return thread_problem(problem, error);
}

int keeper_configure(struct store *store, const struct config *config, uint64_t capacity,
		     struct problem *problem)
{
	struct keeper *keeper = &store->keeper;

	lock_acquire(&keeper->engine_lock);
	lock_acquire(&store->lock);
	uint64_t left = pins_leave(store, config, capacity);
	int error = capacity < store->space.capacity ? pins_check_capacity(store, capacity, problem)
						     : 0;
	lock_release(&store->lock);

	if (!error)
		error = engine_configure(keeper->engine, config, left, problem);
	if (!error) {
		keeper->capacity = left;
		lock_acquire(&store->lock);
		store->config = *config;
		store->space.capacity = capacity;
		keeper->active_policy = engine_active_policy(keeper->engine);
		partitions_refresh(store);
		keeper->unsaved = true;
		keeper_wake(store);
		lock_release(&store->lock);
	}
	lock_release(&keeper->engine_lock);
	return error;
}

void keeper_stop(struct store *store)
{
	struct keeper *keeper = &store->keeper;

	if (keeper->started) {
		lock_acquire(&store->lock);
		keeper->stopping = true;
		keeper_wake(store);
		lock_release(&store->lock);
		pthread_join(keeper->thread, NULL);
		keeper->started = false;
	}
	engine_destroy(keeper->engine);
	free(keeper->events);
	free(keeper->spare_events);
}
