/* What the store does for the engine: evicting, prefetching and measuring. */
#include "private.h"

/* A file that lies next in an order, or in a directory that is being swept, is this likely. */
#define SUGGESTION_PROBABILITY 0.9

#define SPEED_SAMPLE (256 * MIB)

/* Between so many evictions, the engine hears of accesses again. */
#define FILES_A_CLEANING 512

/* The file goes at once: that is slow work without the lock, which leaves it to the hits. */
static int evict(void *context, uint64_t id)
{
	struct store *store = context;
	struct copy *copy;

	lock_acquire(&store->lock);
	int error = index_use_victim(store, id, &copy);
	bool busy = error ? error != -ENOENT : copy->users > 1 || pins_cover(store, id);

	if (!error && !busy) {
		store->evictions++;
		index_evict(copy);
		leavers_offer(copy);
	}
	if (!error)
		index_unuse(copy);
	space_empty_trash(store);
	lock_release(&store->lock);
	return busy ? -EBUSY : 0;
}

int64_t host_cached_bytes(struct store *store, uint64_t id)
{
	struct holding holding = { .bytes = 0 };

	lock_acquire(&store->lock);
	int error = pins_cover(store, id) ? 0 : index_peek(store, id, &holding);
	lock_release(&store->lock);

	return error && error != -ENOENT ? error : (int64_t)holding.bytes;
}

static int prefetch(void *context, uint64_t id)
{
	struct store *store = context;
	const struct prefetcher *prefetcher = &store->keeper.prefetcher;

	if (!prefetcher->start || !store->dir || backing_is_down(store->backing) ||
	    backing_speed(store->backing).is_local_ssd)
		return -EAGAIN;
	lock_acquire(&store->lock);
	bool pinned = pins_cover(store, id);
	lock_release(&store->lock);

	return pinned ? -EBUSY : prefetcher->start(prefetcher->context, id);
}

static void lock_engine(void *store)
{
	lock_acquire(&((struct store *)store)->keeper.engine_lock);
}

static void unlock_engine(void *store)
{
	lock_release(&((struct store *)store)->keeper.engine_lock);
}

struct engine_host host_for(struct store *store)
{
	return (struct engine_host){
		.context = store,
		.evict = evict,
		.prefetch = prefetch,
		.partition_of = partitions_tag_of,
		.lock = lock_engine,
		.unlock = unlock_engine,
		.files_a_cleaning = FILES_A_CLEANING,
		.ledger = meta_ledger(store->meta),
	};
}

/* Nothing can land before the announcement, since the engine hears of that on this thread. */
void host_take_suggestion(struct store *store, const struct event *event)
{
	struct engine *engine = store->keeper.engine;
	uint64_t id = event->access.id;

	if (engine_predictor_pays(engine, event->predictor) &&
	    engine_worth_prefetching(engine, store_blocks(store, event->access.size),
				     SUGGESTION_PROBABILITY) &&
	    prefetch(store, id) == 0)
		engine_announce(engine, id, event->predictor);
}

/* A miss takes an open and a read. */
struct history_link history_link(struct store *store)
{
	struct backing_speed speed = backing_speed(store->backing);

	if (!speed.latency)
		return (struct history_link){ ENGINE_LINK_LATENCY, ENGINE_LINK_SPEED, false };
	return (struct history_link){ 2 * speed.latency,
				      speed.bytes_per_second ? speed.bytes_per_second
							     : speed.assumed,
				      true };
}

void host_tell_speeds(struct store *store)
{
	struct history_link link = history_link(store);

	if (link.measured)
		engine_set_link(store->keeper.engine, link.latency, link.bytes_per_second);

	lock_acquire(&store->lock);
	struct disk_reads reads = store->disk_reads;

	if (reads.bytes >= SPEED_SAMPLE)
		store->disk_reads = (struct disk_reads){ 0 };
	lock_release(&store->lock);

	if (reads.bytes >= SPEED_SAMPLE)
		engine_set_cache_speed(store->keeper.engine,
				       (double)reads.bytes * SECOND / (double)MAX(reads.time, 1));
}

void host_tell_capacity(struct store *store, uint64_t capacity)
{
	struct keeper *keeper = &store->keeper;

	if (capacity != keeper->capacity &&
	    engine_resize(keeper->engine, &store->config, capacity) == 0)
		keeper->capacity = capacity;
}

void prefetch_set_prefetcher(struct store *store, const struct prefetcher *prefetcher)
{
	lock_acquire(&store->keeper.engine_lock);
	store->keeper.prefetcher = prefetcher ? *prefetcher : (struct prefetcher){ 0 };
	lock_release(&store->keeper.engine_lock);
}

/* The engine is told how much has landed, and so forgets a guess of which nothing has. */
void prefetch_done(struct store *store, uint64_t id)
{
	lock_acquire(&store->lock);
	events_post_size(store, id);
	lock_release(&store->lock);
}

void prefetch_suggest(struct store *store, uint64_t id, uint64_t size,
		      enum engine_predictor predictor)
{
	lock_acquire(&store->lock);
	events_post(store, &(struct event){ EVENT_SUGGESTION, predictor,
					    .access = { .id = id, .size = size } });
	keeper_wake(store);
	lock_release(&store->lock);
}

struct prefetch_room prefetch_room(struct store *store)
{
	lock_acquire(&store->lock);
	const struct space *space = &store->space;
	uint64_t high = share_of(space->capacity, store->config.cache.high_watermark);
	struct prefetch_room room = { space->capacity, high - MIN(high, space->used),
				      space->block_size };

	room.free = store->dir ? MIN(room.free, space_left_on_disk(store)) : 0;
	lock_release(&store->lock);
	return room;
}
