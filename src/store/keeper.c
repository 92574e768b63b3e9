/*
 * The one thread that runs the engine. Others queue events for it and go on, so no hit waits for a
 * policy, a clean-up or the saving of the engine's state.
 */
#include "private.h"

#include <stdlib.h>
#include <string.h>

#include <larder/thread.h>

#define MAX_EVENTS 16384
/* Past this, accesses are dropped, which leaves room for the changes of size. */
#define MAX_ACCESSES (MAX_EVENTS * 3 / 4)
#define TICK	     SECOND
/* What a crash may lose of the eviction order. A large state is saved less often. */
#define SAVE_INTERVAL	    (60 * SECOND)
#define SAVE_INTERVAL_RATIO 200

struct event {
	bool is_access; /* otherwise the size of access.id in the cache has changed */
	struct engine_access access;
};

void keeper_wake(struct store *store)
{
	store->keeper.urgent = true;
	pthread_cond_signal(&store->keeper.wake);
}

static void post(struct store *store, const struct event *event)
{
	struct keeper *keeper = &store->keeper;

	keeper->events[keeper->event_count++] = *event;
	if (keeper->event_count == MAX_EVENTS / 4)
		keeper_wake(store);
}

void keeper_note_access(struct store *store, const struct engine_access *access)
{
	if (store->keeper.started && store->keeper.event_count < MAX_ACCESSES)
		post(store, &(struct event){ .is_access = true, .access = *access });
}

static bool is_above_high_watermark(const struct store *store)
{
	return (double)store->space.used >
	       store->config.cache.high_watermark * (double)store->space.capacity;
}

void keeper_note_size(struct store *store, uint64_t id)
{
	struct keeper *keeper = &store->keeper;

	if (!keeper->started)
		return;
	if (keeper->event_count < MAX_EVENTS)
		post(store, &(struct event){ .access.id = id });
	else
		keeper->overflowed = true;
	if (is_above_high_watermark(store))
		keeper_wake(store);
}

/* The engine's host. All from here on runs with the engine lock held. */

static int evict(void *context, uint64_t id)
{
	struct store *store = context;
	int error = 0;

	pthread_mutex_lock(&store->lock);
	struct slot *slot = slot_find(store, id);

	if (slot && slot->copy && slot->copy->users) {
		error = -EBUSY;
	} else if (slot) {
		slot_drop(store, slot);
		store->evictions++;
	}
	pthread_mutex_unlock(&store->lock);
	return error;
}

static uint64_t cached_bytes(struct store *store, uint64_t id)
{
	pthread_mutex_lock(&store->lock);
	const struct slot *slot = slot_find(store, id);
	uint64_t bytes = slot ? slot->bytes : 0;
	pthread_mutex_unlock(&store->lock);

	return bytes;
}

/* The size is read now, not when it changed, so an eviction in between is never undone. */
static int tell_size(struct store *store, uint64_t id)
{
	uint64_t bytes = cached_bytes(store, id);

	if (bytes)
		return engine_admit(store->keeper.engine, id, bytes);
	engine_forget(store->keeper.engine, id);
	return 0;
}

static int compare_ids(const void *a, const void *b)
{
	return (*(const uint64_t *)a > *(const uint64_t *)b) -
	       (*(const uint64_t *)a < *(const uint64_t *)b);
}

/* Drops the lock. Of the files that the engine does not know, the oldest names go first. */
static void tell_all_sizes(struct store *store)
{
	uint64_t *ids;
	ssize_t count = slots_list(store, &ids);
	int error = 0;

	if (count < 0)
		return;
	store->keeper.overflowed = false;
	pthread_mutex_unlock(&store->lock);
	qsort(ids, count, sizeof(*ids), compare_ids);
	for (ssize_t i = 0; i < count && !error; i++)
		error = tell_size(store, ids[i]);
	free(ids);
	pthread_mutex_lock(&store->lock);
	store->keeper.overflowed |= error < 0;
}

/* Drops the lock. */
static void deliver_events(struct store *store)
{
	struct keeper *keeper = &store->keeper;
	struct event *events = keeper->events;
	size_t count = keeper->event_count;
	bool failed = false;

	keeper->events = keeper->spare_events;
	keeper->spare_events = events;
	keeper->event_count = 0;
	keeper->unsaved |= count > 0;

	pthread_mutex_unlock(&store->lock);
	for (size_t i = 0; i < count; i++) {
		if (events[i].is_access)
			engine_access(keeper->engine, &events[i].access);
		else
			failed |= tell_size(store, events[i].access.id) < 0;
	}
	pthread_mutex_lock(&store->lock);

	if (failed || keeper->overflowed)
		tell_all_sizes(store);
}

uint64_t keeper_evict(struct store *store, uint64_t id, uint64_t bytes)
{
	deliver_events(store);
	pthread_mutex_unlock(&store->lock);
	uint64_t freed = engine_make_room(store->keeper.engine, id, bytes);
	pthread_mutex_lock(&store->lock);
	return freed;
}

struct loading {
	struct store *store;
	struct meta_stream *stream;
};

static int read_state(void *context, void *bytes, size_t count)
{
	return meta_stream_read(((struct loading *)context)->stream, bytes, count);
}

static bool is_cached(void *context, uint64_t id)
{
	return cached_bytes(((struct loading *)context)->store, id) > 0;
}

/* Without a usable state the files are all there, only in a poorer order. */
static void load_state(struct store *store)
{
	struct loading loading = { .store = store };

	if (meta_stream_open(store->meta, false, &loading.stream) < 0)
		return;
	engine_load(store->keeper.engine, read_state, is_cached, &loading);
	meta_stream_close(loading.stream, false);
}

/* Returns when to save next. */
static int64_t save_state(struct store *store)
{
	struct meta_stream *stream;
	int64_t start = clock_monotonic();

	if (store->keeper.unsaved && meta_stream_open(store->meta, true, &stream) == 0)
		meta_stream_close(
			stream, engine_save(store->keeper.engine, meta_stream_write, stream) == 0);
	store->keeper.unsaved = false;
	return start + MAX(SAVE_INTERVAL, (clock_monotonic() - start) * SAVE_INTERVAL_RATIO);
}

static void tend(struct store *store)
{
	struct keeper *keeper = &store->keeper;

	pthread_mutex_lock(&store->lock);
	deliver_events(store);
	if (store->dir)
		space_serve(store);
	pthread_mutex_unlock(&store->lock);

	bool cleaned = engine_clean(keeper->engine);
	const char *active_policy = engine_active_policy(keeper->engine);

	pthread_mutex_lock(&store->lock);
	store->cleanups += cleaned;
	keeper->active_policy = active_policy;
	space_empty_trash(store);
	pthread_mutex_unlock(&store->lock);
}

/* With neither lock held. Returns false when it is time to stop. */
static bool await_work(struct store *store)
{
	struct keeper *keeper = &store->keeper;

	pthread_mutex_lock(&store->lock);
	int64_t sweep_due = plan_due_sweeps(store);

	if (!keeper->urgent && !keeper->stopping)
		clock_wait(&keeper->wake, &store->lock, MIN(sweep_due, clock_monotonic() + TICK));
	keeper->urgent = false;

	bool stopping = keeper->stopping;

	pthread_mutex_unlock(&store->lock);
	return !stopping;
}

static void *keep(void *argument)
{
	struct store *store = argument;
	struct keeper *keeper = &store->keeper;
	int64_t save_due = clock_monotonic() + SAVE_INTERVAL;
	bool running = true;

	pthread_mutex_lock(&keeper->engine_lock);
	load_state(store);
	pthread_mutex_unlock(&keeper->engine_lock);

	while (running) {
		running = await_work(store);
		pthread_mutex_lock(&keeper->engine_lock);
		tend(store);
		if (!running || clock_monotonic() >= save_due)
			save_due = save_state(store);
		pthread_mutex_unlock(&keeper->engine_lock);
	}
	return NULL;
}

int keeper_start(struct store *store, struct problem *problem)
{
	struct keeper *keeper = &store->keeper;
	const struct engine_host host = { .context = store, .evict = evict };
	int error = engine_create(&store->config, store->space.capacity, &host, &keeper->engine,
				  problem);

	if (error)
		return error;
	keeper->events = calloc(MAX_EVENTS, sizeof(struct event));
	keeper->spare_events = calloc(MAX_EVENTS, sizeof(struct event));
	if (!keeper->events || !keeper->spare_events)
		return problem_set(problem, -ENOMEM, "out of memory");
	keeper->active_policy = engine_active_policy(keeper->engine);
	keeper->overflowed = true; /* the engine has yet to hear of the files */
	keeper->urgent = true;
	keeper->started = true;
	error = thread_start(&keeper->thread, "larder-keeper", keep, store);
	if (!error)
		return 0;
	keeper->started = false;
	return problem_set(problem, error, "cannot start a thread: %s", strerror(-error));
}

int keeper_configure(struct store *store, const struct config *config, uint64_t capacity,
		     struct problem *problem)
{
	struct keeper *keeper = &store->keeper;

	pthread_mutex_lock(&keeper->engine_lock);
	int error = engine_configure(keeper->engine, config, capacity, problem);

	if (!error) {
		pthread_mutex_lock(&store->lock);
		store->config = *config;
		store->space.capacity = capacity;
		keeper->active_policy = engine_active_policy(keeper->engine);
		keeper->unsaved = true;
		keeper_wake(store);
		pthread_mutex_unlock(&store->lock);
	}
	pthread_mutex_unlock(&keeper->engine_lock);
	return error;
}

void keeper_stop(struct store *store)
{
	struct keeper *keeper = &store->keeper;

	if (keeper->started) {
		pthread_mutex_lock(&store->lock);
		keeper->stopping = true;
		keeper_wake(store);
		pthread_mutex_unlock(&store->lock);
		pthread_join(keeper->thread, NULL);
		keeper->started = false;
	}
	engine_destroy(keeper->engine);
	free(keeper->events);
	free(keeper->spare_events);
}
