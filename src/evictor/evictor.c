/*
 * The evictor's life cycle and its main thread. Other threads queue events for it and go on, so no
 * hit waits for a policy, a clean-up or the saving of the engine's state.
 */
#include "private.h"

#include <stdlib.h>

#include <larder/base/thread.h>
#include <larder/store/copy.h>

/* The longest that the thread sleeps between two rounds. */
#define ROUND_INTERVAL SECOND

/* Copies the engine's policy and partitions to where they can be read without the engine lock. */
static void publish_policy(struct evictor *evictor)
{
	struct evictor_stats *stats = &evictor->stats;
	uint32_t tags[PARTITIONS_MAX];

	assert_both_locked(evictor);

	size_t count = engine_partitions(evictor->engine, stats->partitions);

	for (size_t i = 0; i < count; i++)
		tags[i] = stats->partitions[i].tag;
	store_set_partitions(evictor->store, tags, count);
	stats->active_policy = engine_active_policy(evictor->engine);
	evictor->overhead = engine_overhead(evictor->engine);
}

/*
 * Long evictions run under SCHED_BATCH. Otherwise this thread, waking after each unlink, preempts
 * FUSE workers on its CPU.
 */
static bool clean(struct engine *engine, bool is_long)
{
	bool batch = is_long && thread_begin_batch();
	bool cleaned = engine_clean(engine);

	if (batch)
		thread_end_batch();
	return cleaned;
}

static void serve_store(struct evictor *evictor)
{
	struct store *store = evictor->store;

	lock_acquire(evictor->store_lock);
	uint64_t capacity = store_engine_capacity(store);

	events_deliver(evictor);
	store_retry_recovery(store);
	if (store_is_caching(store))
		room_serve_requests(evictor);
	/* The engine may still count a file that was pinned meanwhile, so take the larger value. */
	capacity = MAX(capacity, store_engine_capacity(store));
	lock_release(evictor->store_lock);
	host_tell_capacity(evictor, capacity);
}

static void run_round(struct evictor *evictor)
{
	assert_engine_locked_only(evictor);
	host_tell_speeds(evictor);
	serve_store(evictor);
	script_timer_await_ranking(evictor, false);

	bool resumed = engine_is_cleaning(evictor->engine);
	bool cleaned = clean(evictor->engine, resumed) || resumed;
	bool unfinished = engine_is_cleaning(evictor->engine);

	evictor->unsaved |= cleaned;
	lock_acquire(evictor->store_lock);
	evictor->stats.cleanups += cleaned && !unfinished;
	if (unfinished)
		store_wake_evictor(evictor->store);
	publish_policy(evictor);
	evictor->stats.prefetch = engine_prefetch_counts(evictor->engine);
	store_empty_trash(evictor->store);
	lock_release(evictor->store_lock);
}

/* Returns false when it is time to stop. */
static bool await_work(struct evictor *evictor)
{
	assert_unlocked(LOCK_ENGINE);
	lock_acquire(evictor->store_lock);
	bool running = store_await_work(evictor->store, clock_monotonic() + ROUND_INTERVAL);
	lock_release(evictor->store_lock);

	return running;
}

static void await_begin(struct evictor *evictor)
{
	lock_acquire(evictor->store_lock);
	while (!evictor->begun)
		lock_wait(&evictor->begin, evictor->store_lock);
	lock_release(evictor->store_lock);
}

static void *run_evictor(void *argument)
{
	struct evictor *evictor = argument;
	int64_t save_due = clock_monotonic() + SAVE_INTERVAL;
	bool running = true;

	await_begin(evictor);
	/* A stop that cuts the recovery scan short does not wait for the engine to load either. */
	if (!store_finish_recovery(evictor->store))
		return NULL;
	lock_acquire(&evictor->engine_lock);
	state_load(evictor);
	evictor->loaded = true;
	script_timer_begin(evictor);
	lock_release(&evictor->engine_lock);

	while (running) {
		running = await_work(evictor);
		lock_acquire(&evictor->engine_lock);
		run_round(evictor);
		series_write(evictor, !running);
		if (!running || clock_monotonic() >= save_due)
			save_due = state_save(evictor);
		lock_release(&evictor->engine_lock);
	}
	return NULL;
}

static int attach(struct evictor *evictor)
{
	lock_acquire(&evictor->engine_lock);
	series_load(evictor);
	lock_acquire(evictor->store_lock);
	publish_policy(evictor);

	int error = store_attach_evictor(evictor->store);

	lock_release(evictor->store_lock);
	lock_release(&evictor->engine_lock);
	return error;
}

static int start(struct evictor *evictor, struct problem *problem)
{
	const struct engine_host host = host_for(evictor);
	int error = engine_create(&evictor->config, evictor->capacity, &host, &evictor->engine,
				  problem);

	if (error)
		return error;
	if (attach(evictor) < 0)
		return problem_set(problem, -ENOMEM, "out of memory");
	error = thread_start(&evictor->thread, "larder-evictor", run_evictor, evictor);
	if (error)
		return thread_problem(problem, error);
	evictor->started = true;
	return script_timer_start(evictor, problem);
}

int evictor_create(struct store *store, struct backing *backing, const struct config *config,
		   struct evictor **result, struct problem *problem)
{
	struct store_room room = store_room(store);
	struct evictor *evictor = malloc(sizeof(*evictor));

	if (!evictor)
		return problem_set(problem, -ENOMEM, "out of memory");
	*evictor = (struct evictor){
		.store = store,
		.store_lock = store_lock(store),
		.backing = backing,
		.block_size = room.block_size,
		.engine_lock = LOCK_INITIALIZER(LOCK_ENGINE),
		.config = *config,
		.capacity = room.capacity,
		.resync_next = SUMMARIES_END,
		.timer.wake = PTHREAD_COND_INITIALIZER,
		.timer.ranked = PTHREAD_COND_INITIALIZER,
		.begin = PTHREAD_COND_INITIALIZER,
	};

	int error = start(evictor, problem);

	if (error) {
		evictor_destroy(evictor);
		return error;
	}
	*result = evictor;
	return 0;
}

void evictor_begin(struct evictor *evictor)
{
	lock_acquire(evictor->store_lock);
	evictor->begun = true;
	pthread_cond_signal(&evictor->begin);
	store_wake_evictor(evictor->store);
	lock_release(evictor->store_lock);
}

static void stop_thread(struct evictor *evictor)
{
	lock_acquire(evictor->store_lock);
	store_stop_evictor(evictor->store);
	lock_release(evictor->store_lock);
	evictor_begin(evictor); /* after a failed start, the thread still waits for this */
	pthread_join(evictor->thread, NULL);
}

void evictor_destroy(struct evictor *evictor)
{
	if (!evictor)
		return;
	assert(!evictor->demotion);
	copy_halt_all(evictor->store);
	script_timer_stop(evictor);
	if (evictor->started)
		stop_thread(evictor);
	lock_acquire(evictor->store_lock);
	store_detach_evictor(evictor->store);
	lock_release(evictor->store_lock);
	engine_destroy(evictor->engine);
	free(evictor->fans);
	free(evictor);
}

int evictor_configure(struct evictor *evictor, const struct config *config, struct problem *problem)
{
	uint64_t capacity;

	lock_acquire(&evictor->engine_lock);
	lock_acquire(evictor->store_lock);
	int error = store_check_config(evictor->store, config, &capacity, problem);
	lock_release(evictor->store_lock);

	if (!error)
		error = engine_configure(evictor->engine, config, capacity, problem);
	if (!error) {
		evictor->config = *config;
		evictor->capacity = capacity;
		evictor->unsaved = true;
		lock_acquire(evictor->store_lock);
		store_apply_config(evictor->store, config);
		publish_policy(evictor);
		store_wake_evictor(evictor->store);
		lock_release(evictor->store_lock);
	}
	lock_release(&evictor->engine_lock);
	return error;
}

void evictor_stats(struct evictor *evictor, struct store_stats *store, struct evictor_stats *stats)
{
	lock_acquire(evictor->store_lock);
	store_stats_locked(evictor->store, store);
	*stats = evictor->stats;
	lock_release(evictor->store_lock);
}
