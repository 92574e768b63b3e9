/* What the evictor does on the engine's behalf: evicting, prefetching and measuring. */
#include "private.h"

/* The chance that a suggested file is read soon. */
#define SUGGESTION_PROBABILITY 0.9

/*
 * In front of a local SSD, a miss costs mostly larder's own work of storing a copy and evicting
 * another, which the link's latency leaves out. Without this cost, policies that differ by points
 * in their hits would tie, and chance would pick among them.
 */
#define LOCAL_MISS_TIME MILLISECOND

/* A clean-up pauses after this many evictions, so that the engine hears of new accesses. */
#define FILES_A_CLEANING 512

/* Each file is unlinked at once. That releases the store lock, and so lets hits through. */
static int evict(void *context, uint64_t id)
{
	struct evictor *evictor = context;
	struct evicted_copy *kept = NULL;

	assert_engine_locked_only(evictor);
	lock_acquire(evictor->store_lock);
	int error = store_evict(evictor->store, id, demotion_has_room(evictor) ? &kept : NULL);

	if (kept)
		demotion_enqueue(evictor, kept);
	store_empty_trash(evictor->store);
	lock_release(evictor->store_lock);
	return error;
}

int64_t host_cached_bytes(struct evictor *evictor, uint64_t id)
{
	assert_engine_locked_only(evictor);
	lock_acquire(evictor->store_lock);
	int64_t bytes = store_evictable_bytes(evictor->store, id);
	lock_release(evictor->store_lock);

	return bytes;
}

static struct copy_summary summary_of(struct evictor *evictor, uint64_t id)
{
	lock_acquire(evictor->store_lock);
	struct copy_summary summary = store_summary_of(evictor->store, id);
	lock_release(evictor->store_lock);

	return summary;
}

static int start_prefetch(struct evictor *evictor, uint64_t id)
{
	const struct evictor_prefetcher *prefetcher = &evictor->prefetcher;

	assert_engine_locked_only(evictor);
	if (!prefetcher->start || !store_is_caching(evictor->store) ||
	    backing_is_down(evictor->backing) || backing_speed(evictor->backing).is_local_ssd)
		return -EAGAIN;
	lock_acquire(evictor->store_lock);
	bool pinned = store_is_pinned(evictor->store, id);
	lock_release(evictor->store_lock);

	return pinned ? -EBUSY : prefetcher->start(prefetcher->context, id);
}

/*
 * The engine cannot tell that it holds a divided file, because it knows only the extents. The rest
 * of such a file is fetched all the same, but does not count as prefetched.
 */
static int prefetch(void *context, uint64_t id)
{
	struct evictor *evictor = context;
	struct copy_summary summary = summary_of(evictor, id);
	int error = summary.divided && summary.complete ? 0 : start_prefetch(evictor, id);

	return !error && summary.divided ? -EEXIST : error;
}

static uint32_t partition_tag_of(void *evictor, uint64_t id)
{
	struct copy_summary summary = summary_of(evictor, file_id_of(id));

	return summary.serial ? summary.partition : PARTITION_DEFAULT;
}

static void lock_engine(void *evictor)
{
	lock_acquire(&((struct evictor *)evictor)->engine_lock);
}

static void unlock_engine(void *evictor)
{
	lock_release(&((struct evictor *)evictor)->engine_lock);
}

struct engine_host host_for(struct evictor *evictor)
{
	return (struct engine_host){
		.context = evictor,
		.evict = evict,
		.prefetch = prefetch,
		.partition_of = partition_tag_of,
		.lock = lock_engine,
		.unlock = unlock_engine,
		.files_a_cleaning = FILES_A_CLEANING,
		.ledger = meta_ledger(store_meta(evictor->store)),
	};
}

/*
 * The fetch starts before engine_announce(). Its size events still reach the engine afterwards,
 * because their delivery needs the engine lock, which this thread holds.
 */
void host_take_suggestion(struct evictor *evictor, const struct store_event *event)
{
	struct engine *engine = evictor->engine;
	uint64_t id = event->access.id;

	assert_engine_locked_only(evictor);
	if (!engine_predictor_pays(engine, event->predictor) ||
	    !engine_worth_prefetching(engine, round_up(event->access.size, evictor->block_size),
				      SUGGESTION_PROBABILITY))
		return;

	bool holds_extents = !engine_is_prefetched(engine, id) && summary_of(evictor, id).divided;

	if (start_prefetch(evictor, id) == 0 && !holds_extents)
		engine_announce(engine, id, event->predictor);
}

/* A miss takes two round trips: an open and a read. */
struct history_link history_link(struct evictor *evictor)
{
	struct backing_speed speed = backing_speed(evictor->backing);

	if (!speed.latency)
		return (struct history_link){ ENGINE_LINK_LATENCY, ENGINE_LINK_SPEED, false };
	return (struct history_link){ 2 * speed.latency,
				      speed.bytes_per_second ? speed.bytes_per_second
							     : speed.assumed,
				      true };
}

void host_tell_speeds(struct evictor *evictor)
{
	struct history_link link = history_link(evictor);

	assert_engine_locked_only(evictor);
	if (backing_speed(evictor->backing).is_local_ssd)
		link.latency = MAX(link.latency, LOCAL_MISS_TIME);
	if (link.measured)
		engine_set_link(evictor->engine, link.latency, link.bytes_per_second);

	lock_acquire(evictor->store_lock);
	double disk_speed = store_take_disk_speed(evictor->store);
	lock_release(evictor->store_lock);

	if (disk_speed > 0)
		engine_set_cache_speed(evictor->engine, disk_speed);
}

void host_tell_capacity(struct evictor *evictor, uint64_t capacity)
{
	assert_engine_locked_only(evictor);
	if (capacity != evictor->capacity &&
	    engine_resize(evictor->engine, &evictor->config, capacity) == 0)
		evictor->capacity = capacity;
}

void evictor_set_prefetcher(struct evictor *evictor, const struct evictor_prefetcher *prefetcher)
{
	lock_acquire(&evictor->engine_lock);
	evictor->prefetcher = prefetcher ? *prefetcher : (struct evictor_prefetcher){ 0 };
	lock_release(&evictor->engine_lock);
}

/* The size event makes the engine forget a prefetched file of which nothing was stored. */
void evictor_prefetch_done(struct evictor *evictor, uint64_t id)
{
	lock_acquire(evictor->store_lock);
	store_post_size(evictor->store, id);
	lock_release(evictor->store_lock);
}

void evictor_suggest(struct evictor *evictor, uint64_t id, uint64_t size,
		     enum engine_predictor predictor)
{
	const struct store_event event = { STORE_EVENT_SUGGESTION, predictor,
					   .access = { .id = id, .size = size } };

	lock_acquire(evictor->store_lock);
	store_post_event(evictor->store, &event);
	store_wake_evictor(evictor->store);
	lock_release(evictor->store_lock);
}
