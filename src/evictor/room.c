/* Makes room for the threads that wait in the store to write. */
#include "private.h"

#define EVICTION_TRIES 8

/* Returns the bytes freed. The engine first hears of the queued events, to pick well. */
static uint64_t evict_for(struct evictor *evictor, uint64_t id, uint64_t bytes)
{
	events_deliver(evictor);
	lock_release(evictor->store_lock);
	script_timer_await_ranking(evictor, true);

	uint64_t freed = engine_make_room(evictor->engine, id, bytes);

	lock_acquire(evictor->store_lock);
	return freed;
}

/* Returns the bytes that `request` lacks once the trash is gone. */
static uint64_t shortfall(struct evictor *evictor, const struct room_request *request)
{
	store_empty_trash(evictor->store);
	lock_release(evictor->store_lock);
	store_measure_disk(evictor->store);
	lock_acquire(evictor->store_lock);
	return store_shortfall(evictor->store, request);
}

static bool make_room(struct evictor *evictor, const struct room_request *request)
{
	for (int try = 0; try < EVICTION_TRIES; try++) {
		uint64_t missing = shortfall(evictor, request);

		if (!missing)
			return true;
		if (!evict_for(evictor, request->id, missing))
			break;
	}
	return !shortfall(evictor, request);
}

void room_serve_requests(struct evictor *evictor)
{
	const struct room_request *request;

	assert_both_locked(evictor);
	while ((request = store_next_request(evictor->store)))
		store_answer_request(evictor->store, make_room(evictor, request));
	/* Other programs write to this disk too, and a reload may have lowered the limits. */
	make_room(evictor, &(struct room_request){ 0 });
}
