/* The queue through which the engine hears of accesses and sizes, so that no hit waits for it. */
#include "private.h"

#include <stdlib.h>

#define MAX_EVENTS 32768
/* Past this, only changes of size are taken: without those the engine must be told all anew. */
#define MAX_OTHER_EVENTS (MAX_EVENTS * 3 / 4)
#define BATCH		 4096
#define AUDIT_BATCHES	 16 /* in one delivery */

int events_init(struct keeper *keeper)
{
	keeper->events = calloc(MAX_EVENTS, sizeof(struct event));
	keeper->spare_events = calloc(MAX_EVENTS, sizeof(struct event));
	return keeper->events && keeper->spare_events ? 0 : -ENOMEM;
}

void events_post(struct store *store, const struct event *event)
{
	struct keeper *keeper = &store->keeper;
	bool is_size = event->kind == EVENT_SIZE;

	if (!keeper->started)
		return;
	if (keeper->event_count < (is_size ? MAX_EVENTS : MAX_OTHER_EVENTS))
		keeper->events[keeper->event_count++] = *event;
	else if (is_size)
		keeper->audit_next = 0;
	if (keeper->event_count == BATCH)
		keeper_wake(store);
}

void events_post_size(struct store *store, uint64_t id)
{
	events_post(store, &(struct event){ EVENT_SIZE, .access.id = id });
	pins_note_change(store, id);
	/* Only the engine knows when a partition passes its max_size. */
	if (store->partitions.count || space_is_high(store))
		keeper_wake(store);
}

static int tell_bytes(struct store *store, uint64_t id, uint64_t bytes)
{
	if (bytes)
		return engine_admit(store->keeper.engine, id, bytes);
	engine_forget(store->keeper.engine, id);
	return 0;
}

/* The size is read now, not when it changed, so an eviction in between is never undone. */
static int tell_size(struct store *store, uint64_t id)
{
	int64_t bytes = host_cached_bytes(store, id);

	return bytes < 0 ? (int)bytes : tell_bytes(store, id, bytes);
}

static void post_if_unrecorded(struct table_link *link, void *store)
{
	if (!container_of(link, struct copy, index_link)->recorded)
		events_post(store, &(struct event){ EVENT_SIZE, .access.id = link->key });
}

/* Drops the lock. Of the files that the engine does not know, the oldest names go first. */
static int audit_batch(struct store *store)
{
	struct keeper *keeper = &store->keeper;
	uint64_t from = keeper->audit_next;
	struct holdings batch;
	int error = holdings_read(store, from, &batch);

	if (error)
		return error;
	keeper->audit_next = batch.next;
	if (!from)
		table_visit(&store->index.copies, post_if_unrecorded, store);
	for (struct holding *at = batch.list; at < batch.list + batch.count; at++)
		at->bytes = pins_cover(store, at->id) ? 0 : at->bytes;

	lock_release(&store->lock);
	for (size_t i = 0; i < batch.count && !error; i++)
		error = tell_bytes(store, batch.list[i].id, batch.list[i].bytes);
	lock_acquire(&store->lock);
	if (error)
		keeper->audit_next = MIN(keeper->audit_next, from);
	return error;
}

/* After a failure it rests until the keeper's next round. */
static void audit(struct store *store)
{
	struct keeper *keeper = &store->keeper;

	for (int i = 0; keeper->audit_next != HOLDINGS_END; i++) {
		if (i == AUDIT_BATCHES) {
			keeper_wake(store);
			return;
		}
		keeper->unsaved = true;
		if (audit_batch(store) < 0)
			return;
	}
}

static void tell_access(struct store *store, const struct meta_access *access)
{
	const struct engine_access rounded = { .time = access->time,
					       .id = access->id,
					       .size = store_blocks(store, access->size),
					       .reader = access->reader,
					       .group = access->group,
					       .partition = access->partition };

	series_record(store, access);
	if (access->size)
		engine_access(store->keeper.engine, &rounded);
}

static int tell(struct store *store, const struct event *event)
{
	if (event->kind == EVENT_SIZE)
		return tell_size(store, event->access.id);
	if (event->pinned)
		series_record(store, &event->access);
	else if (event->kind == EVENT_ACCESS)
		tell_access(store, &event->access);
	else
		host_take_suggestion(store, event);
	return 0;
}

void events_deliver(struct store *store)
{
	struct keeper *keeper = &store->keeper;
	struct event *events = keeper->events;
	size_t count = keeper->event_count;
	bool failed = false;

	keeper->events = keeper->spare_events;
	keeper->spare_events = events;
	keeper->event_count = 0;
	keeper->unsaved |= count > 0;

	lock_release(&store->lock);
	for (size_t i = 0; i < count; i++)
		failed |= tell(store, &events[i]) < 0;
	engine_prefetch(keeper->engine);
	lock_acquire(&store->lock);

	keeper->prefetch_counts = engine_prefetch_counts(keeper->engine);
	if (failed)
		keeper->audit_next = 0;
	audit(store);
}
