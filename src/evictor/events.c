/*
 * Passes the store's events to the engine. If a size event was lost, a resync follows: the engine
 * is told the size of every cached file anew, a batch at a time.
 */
#include "private.h"

#define RESYNC_BATCHES 16 /* in one delivery */

static int tell_bytes(struct evictor *evictor, uint64_t id, uint64_t bytes)
{
	if (bytes)
		return engine_admit(evictor->engine, id, bytes);
	engine_forget(evictor->engine, id);
	return 0;
}

/* The size is read now, not when it changed, so an eviction in between is never undone. */
static int tell_size(struct evictor *evictor, uint64_t id)
{
	bool as_one = engine_is_prefetched(evictor->engine, file_id_of(id));

	lock_acquire(evictor->store_lock);
	int64_t bytes = as_one ? store_evictable_file_bytes(evictor->store, file_id_of(id))
			       : store_evictable_bytes(evictor->store, id);
	lock_release(evictor->store_lock);

	return bytes < 0 ? (int)bytes : tell_bytes(evictor, as_one ? file_id_of(id) : id, bytes);
}

/* Releases the store lock meanwhile. Files that are new to the engine enter in order of id. */
static int resync_batch(struct evictor *evictor)
{
	struct summary_batch batch;
	int error = store_read_evictable(evictor->store, evictor->resync_next, &batch);

	if (error)
		return error;
	lock_release(evictor->store_lock);
	for (size_t i = 0; i < batch.count && !error; i++)
		error = tell_bytes(evictor, batch.list[i].id, batch.list[i].bytes);
	lock_acquire(evictor->store_lock);
	if (!error)
		evictor->resync_next = batch.next;
	return error;
}

static bool needs_resync(struct evictor *evictor)
{
	if (store_take_overflow(evictor->store))
		evictor->resync_next = 0;
	return evictor->resync_next != SUMMARIES_END;
}

/* A batch that fails is tried again at the next delivery. */
static void resync(struct evictor *evictor)
{
	for (int i = 0; needs_resync(evictor); i++) {
		if (i == RESYNC_BATCHES) {
			store_wake_evictor(evictor->store);
			return;
		}
		evictor->unsaved = true;
		if (resync_batch(evictor) < 0)
			return;
	}
}

static void admit_extents(struct evictor *evictor, uint64_t id)
{
	lock_acquire(evictor->store_lock);
	store_post_all_sizes(evictor->store, id);
	store_wake_evictor(evictor->store);
	lock_release(evictor->store_lock);
}

static void tell_access(struct evictor *evictor, const struct meta_access *access, bool pinned)
{
	const struct engine_access rounded = { .time = access->time,
					       .id = access->id,
					       .size = round_up(access->size, evictor->block_size),
					       .reader = access->reader,
					       .group = access->group,
					       .partition = access->partition,
					       .is_extent = is_extent_id(access->id) };

	series_record(evictor, access);
	if (pinned || !access->size)
		return;
	if (!access->divided)
		engine_access(evictor->engine, &rounded);
	else if (engine_open_divided(evictor->engine, &rounded))
		admit_extents(evictor, access->id);
}

static int tell(struct evictor *evictor, const struct store_event *event)
{
	struct meta_access access = event->access;
	int error = 0;

	if (event->kind == STORE_EVENT_SUGGESTION) {
		host_take_suggestion(evictor, event);
		return 0;
	}
	for (uint32_t i = 0; i < event->count && !error; i++, access.id++) {
		if (event->kind == STORE_EVENT_SIZE)
			error = tell_size(evictor, access.id);
		else
			tell_access(evictor, &access, event->pinned);
	}
	return error;
}

void events_deliver(struct evictor *evictor)
{
	const struct store_event *events;
	bool failed = false;

	assert_both_locked(evictor);
	assert(evictor->loaded);

	size_t count = store_take_events(evictor->store, &events);

	evictor->unsaved |= count > 0;
	lock_release(evictor->store_lock);
	for (size_t i = 0; i < count; i++)
		failed |= tell(evictor, &events[i]) < 0;
	engine_prefetch(evictor->engine);
	lock_acquire(evictor->store_lock);

	evictor->stats.prefetch = engine_prefetch_counts(evictor->engine);
	if (failed)
		evictor->resync_next = 0;
	resync(evictor);
}
