/* The queue through which the evictor hears of accesses and sizes, so that no hit waits for it. */
#include "events.h"

#include <stdlib.h>

#include "extents.h"
#include "store.h"

#define MAX_EVENTS 32768
/* The last quarter is kept for size events: losing one makes the evictor read every record. */
#define MAX_OTHER_EVENTS (MAX_EVENTS * 3 / 4)
/* The evictor is woken when this many events wait. */
#define BATCH 4096

int store_attach_evictor(struct store *store)
{
	struct event_queue *queue = &store->events;

	assert_locked(&store->lock);
	assert(!queue->attached);
	queue->filling = calloc(MAX_EVENTS, sizeof(*queue->filling));
	queue->taken = calloc(MAX_EVENTS, sizeof(*queue->taken));
	queue->attached = queue->filling && queue->taken;
	if (queue->attached)
		return 0;
	store_detach_evictor(store);
	return -ENOMEM;
}

void store_stop_evictor(struct store *store)
{
	assert_locked(&store->lock);
	store->events.stopping = true;
	store_wake_evictor(store);
}

void store_detach_evictor(struct store *store)
{
	struct event_queue *queue = &store->events;

	assert_locked(&store->lock);
	free(queue->filling);
	free(queue->taken);
	queue->filling = NULL;
	queue->taken = NULL;
	queue->count = 0;
	queue->attached = false;
}

void store_wake_evictor(struct store *store)
{
	assert_locked(&store->lock);
	store->events.urgent = true;
	pthread_cond_signal(&store->events.wake);
}

bool store_await_work(struct store *store, int64_t deadline)
{
	struct event_queue *queue = &store->events;

	if (!queue->urgent && !queue->stopping)
		lock_wait_until(&queue->wake, &store->lock, deadline);
	queue->urgent = false;
	return !queue->stopping;
}

static void post(struct store *store, const struct store_event *event)
{
	struct event_queue *queue = &store->events;
	bool is_size = event->kind == STORE_EVENT_SIZE;

	assert_locked(&store->lock);
	if (!queue->attached)
		return;
	if (queue->count < (is_size ? MAX_EVENTS : MAX_OTHER_EVENTS))
		queue->filling[queue->count++] = *event;
	else if (is_size)
		queue->overflowed = true;
	if (queue->count == BATCH)
		store_wake_evictor(store);
}

void events_take_hits(struct store *store)
{
	struct hit_event hit;

	assert_locked(&store->lock);
	while (hit_queue_take(hits_queue(store->hit_table), HIT_READER_STORE, &hit)) {
		const struct store_event event = {
			STORE_EVENT_ACCESS,
			.count = 1,
			.access = { hit.time, hit.id, hit.size, hit.thread, hit.parent,
				    hit.partition, .hit = true },
			.pinned = store_is_pinned(store, hit.id),
		};

		counters_add_open(store, hit.partition, true);
		store_count_access(store, &event.access);
		post(store, &event);
	}
}

/* The hits that came earlier go first, since the engine learns from the order of the opens. */
void store_post_event(struct store *store, const struct store_event *event)
{
	events_take_hits(store);
	post(store, event);
}

void store_post_sizes(struct store *store, uint64_t id, uint32_t count)
{
	store_post_event(
		store, &(struct store_event){ STORE_EVENT_SIZE, .count = count, .access.id = id });
	pins_note_change(store, file_id_of(id));
	/* Only the engine knows when a partition passes its max_size. */
	if (store->partitions.count || store_is_above_watermark(store))
		store_wake_evictor(store);
}

void store_post_size(struct store *store, uint64_t id)
{
	store_post_sizes(store, id, 1);
}

void store_post_all_sizes(struct store *store, uint64_t id)
{
	struct copy *copy;

	store_post_size(store, id);
	if (!store_summary_of(store, id).divided)
		return;
	if (index_use(store, id, &copy) < 0) {
		store->events.overflowed = true;
		return;
	}
	extents_post_sizes(copy, 0, NO_CHUNK);
	index_unuse(copy);
}

size_t store_take_events(struct store *store, const struct store_event **events)
{
	events_take_hits(store);

	struct event_queue *queue = &store->events;
	struct store_event *full = queue->filling;
	size_t count = queue->count;

	assert_locked(&store->lock);
	queue->filling = queue->taken;
	queue->taken = full;
	queue->count = 0;
	*events = full;
	return count;
}

bool store_take_overflow(struct store *store)
{
	bool overflowed = store->events.overflowed;

	assert_locked(&store->lock);
	store->events.overflowed = false;
	return overflowed;
}
