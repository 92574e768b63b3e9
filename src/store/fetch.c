/* The fetch queues, and the threads that bring chunks from a source to the disk. */
#include "fetch.h"

#include <stdlib.h>

#include "checksums.h"
#include "extents.h"
#include "keep.h"
#include "ordering.h"
#include "plan.h"
#include "store.h"

/* Chunks that may wait in RAM for their readers: for one file, and for all. */
#define MAX_BUFFERED_EACH 24
#define MAX_IN_RAM	  96

/* During fetch_in_place(): the fetch that the calling thread will run, in place of a worker. */
static __thread struct {
	const struct copy *copy;
	bool wants_chunk;
	struct list queue;
} in_place;

static void count_in_ram(struct fetch *fetch)
{
	fetch->copy->store->fetcher.in_ram += !fetch->in_ram;
	fetch->in_ram = true;
}

void fetch_put(struct fetch *fetch)
{
	assert_locked(&fetch->copy->store->lock);
	assert(fetch->references > 0);
	if (--fetch->references)
		return;
	fetch->copy->store->fetcher.in_ram -= fetch->in_ram;
	backing_data_release(fetch->copy->store->backing, &fetch->data);
	free(fetch);
}

struct fetch *fetch_find(const struct copy *copy, uint64_t index)
{
	struct fetch *fetch;

	assert_locked(&copy->store->lock);
	list_for_each(fetch, &copy->fetches, copy_link)
		if (fetch->index == index)
			return fetch;
	return NULL;
}

/*
 * A fetch with a predecessor stays out of the queues. One that will read nothing goes ahead of even
 * the requests, which may all be stuck.
 */
static void enqueue(struct fetch *fetch)
{
	struct fetcher *fetcher = &fetch->copy->store->fetcher;

	assert(fetch->priority < BACKING_UNWANTED);
	list_remove(&fetch->queue_link);
	if (ordering_predecessor(fetch))
		return;
	if (fetch->copy == in_place.copy &&
	    (in_place.wants_chunk || fetch->index == FETCH_FINISH)) {
		in_place.wants_chunk = false;
		list_append(&in_place.queue, &fetch->queue_link);
		return;
	}
	if (fetch->cancelled || fetch->index == FETCH_FINISH)
		list_prepend(&fetcher->queues[BACKING_REQUEST], &fetch->queue_link);
	else
		list_append(&fetcher->queues[fetch->priority], &fetch->queue_link);
	pool_wake(&fetcher->pool);
}

void fetch_promote(struct fetch *fetch, enum backing_priority priority)
{
	assert_locked(&fetch->copy->store->lock);
	for (; fetch && priority < fetch->priority; fetch = ordering_predecessor(fetch)) {
		fetch->priority = priority;
		if (fetch->state != FETCH_QUEUED)
			return;
		enqueue(fetch);
	}
}

/* Queues the fetch that waited for `fetch`, which has read its chunk or never will. */
static void release_successor(const struct fetch *fetch)
{
	struct fetch *next = fetch_find(fetch->copy, fetch->index + 1);

	if (next && next->state == FETCH_QUEUED && list_empty(&next->queue_link))
		enqueue(next);
}

static struct fetch *fetch_create(struct copy *copy, uint64_t index)
{
	struct fetch *fetch = malloc(sizeof(*fetch));

	if (!fetch)
		return NULL;
	*fetch = (struct fetch){
		.copy = copy, .index = index, .references = 1, .priority = BACKING_UNWANTED
	};
	list_init(&fetch->queue_link);
	list_init(&fetch->copy_link);
	copy->source->hold(copy->source);
	if (index == FETCH_FINISH)
		return fetch;
	list_append(&copy->fetches, &fetch->copy_link);
	copy->pending++;
	copy->next_in_order = index + 1;
	fetch->price = account_charge(copy, chunk_length(index, copy_size(copy)));
	if (!plan_is_storing(copy))
		count_in_ram(fetch);
	return fetch;
}

static struct fetch *start_one(struct copy *copy, uint64_t index, enum backing_priority priority)
{
	struct fetch *fetch = fetch_find(copy, index);

	assert_locked(&copy->store->lock);
	assert(copy->source);
	if (!fetch)
		fetch = fetch_create(copy, index);
	if (fetch)
		fetch_promote(fetch, priority);
	return fetch;
}

struct fetch *fetch_start(struct copy *copy, uint64_t index, enum backing_priority priority)
{
	assert_locked(&copy->store->lock);
	for (uint64_t i = ordering_first_chunk(copy, index); i < index; i++)
		start_one(copy, i, priority);
	return start_one(copy, index, priority);
}

void fetch_start_from(struct copy *copy, uint64_t offset)
{
	uint64_t index = chunk_at(offset);
	bool is_new = !fetch_find(copy, index);
	struct fetch *fetch = fetch_start(copy, index, BACKING_REQUEST);

	if (fetch && is_new && fetch->in_ram && index >= SMALL_CHUNKS)
		fetch->skipped = offset - offset % BACKING_ALIGNMENT - chunk_start(index);
}

/* A queued fetch still passes through a worker, since release() must be called without a lock. */
void fetch_cancel(struct fetch *fetch)
{
	struct copy *copy = fetch->copy;

	assert_locked(&copy->store->lock);
	if (list_empty(&fetch->copy_link))
		return;
	list_remove(&fetch->copy_link);
	fetch->cancelled = true;
	pthread_cond_broadcast(&copy->fetched);
	release_successor(fetch);
	if (fetch->state == FETCH_QUEUED) {
		fetch->priority = BACKING_REQUEST;
		enqueue(fetch);
	} else if (fetch->state == FETCH_RUNNING) {
		fetch->priority = BACKING_UNWANTED;
	} else if (fetch->state == FETCH_DONE) {
		copy->buffered--;
		fetch_put(fetch);
	}
}

void fetch_cancel_range(struct copy *copy, uint64_t start, uint64_t end)
{
	struct fetch *fetch;
	struct fetch *next;

	assert_locked(&copy->store->lock);
	list_for_each_safe(fetch, next, &copy->fetches, copy_link)
		if (chunk_start(fetch->index) < end && chunk_start(fetch->index + 1) > start)
			fetch_cancel(fetch);
}

/* Storing a fetched chunk */

/*
 * The copy's `io` lock keeps edits from coming between this decision and the write. Zeros take no
 * room, so they are kept even of a file that is being streamed for want of it.
 */
static void store_if_wanted(struct fetch *fetch, struct chunk chunk)
{
	struct copy *copy = fetch->copy;
	bool is_free = !chunk.bytes && copy->present && copy_may_keep(copy, copy_size(copy));

	assert_locked(&copy->io);
	assert_locked(&copy->store->lock);
	if (fetch->cancelled || (fetch->in_ram && !is_free) || copy_has(copy, fetch->index) ||
	    fetch->data.count != chunk_length(fetch->index, copy_size(copy)))
		return;
	if (keep_chunk(copy, fetch->index, fetch->data.bytes, chunk) < 0)
		copy_note_refusal(copy);
	else if (fetch->priority != BACKING_REQUEST)
		extents_note_read_ahead(copy, fetch->index);
}

static void cancel_oldest_buffered(struct copy *copy)
{
	struct fetch *fetch;

	list_for_each(fetch, &copy->fetches, copy_link) {
		if (fetch->state == FETCH_DONE) {
			fetch_cancel(fetch);
			return;
		}
	}
}

/* Bytes that did not reach the disk stay in RAM for the reads that are about to come. */
static void complete(struct fetch *fetch)
{
	struct copy *copy = fetch->copy;

	assert(fetch->state == FETCH_RUNNING || fetch->state == FETCH_STORING);
	assert(copy->pending > 0);
	if (copy->buffered >= MAX_BUFFERED_EACH)
		cancel_oldest_buffered(copy);
	if (!fetch->data.count)
		account_refund(copy, fetch->price);
	fetch->state = FETCH_DONE;
	copy->pending--;
	pthread_cond_broadcast(&copy->fetched);
	if (!fetch->cancelled && !fetch->error && !copy_has(copy, fetch->index) && copy->active &&
	    copy->store->fetcher.in_ram < MAX_IN_RAM) {
		count_in_ram(fetch);
		copy->buffered++;
		return;
	}
	list_remove(&fetch->copy_link);
	fetch_put(fetch);
}

static void fetch_chunk(struct fetch *fetch)
{
	struct copy *copy = fetch->copy;
	struct store *store = copy->store;
	size_t whole = chunk_length(fetch->index, copy_size(copy));
	size_t length = whole - MIN(whole, fetch->skipped);
	uint64_t offset = chunk_start(fetch->index) + fetch->skipped;
	struct backing_data data = { 0 };
	bool for_disk = !fetch->in_ram;

	assert_unlocked(LOCK_COPY_IO);
	lock_release(&store->lock);
	backing_set_priority(&fetch->priority);
	int error = copy->source->read(copy->source, offset, length, &data);
	backing_set_priority(NULL);

	/* The next chunk is read while this one goes to the disk. */
	lock_acquire(&store->lock);
	fetch->state = FETCH_STORING;
	release_successor(fetch);
	lock_release(&store->lock);

	bool keep = !error && data.count && (for_disk || disk_is_all_zeros(data.bytes, data.count));
	struct chunk chunk = keep_measure(store, data.bytes, keep ? data.count : 0);

	lock_acquire(&copy->io);
	lock_acquire(&store->lock);
	store->fetched_bytes += backing_data_transferred(&data);
	fetch->data = data;
	fetch->error = error;
	if (error == -EINTR)
		plan_take_back(fetch);
	else if (error || !copy->wanted_whole)
		copy->activity.failed = error;

	bool was_absent = !copy_has(copy, fetch->index);

	if (keep)
		store_if_wanted(fetch, chunk);
	if (keep && was_absent && data.hole_bytes == data.count)
		keep_rest_of_hole(copy, fetch->index);
	lock_release(&copy->io);
}

/* The record is saved before confirm(): after a crash, the version is revalidated anyway. */
static void finish_copy(struct copy *copy)
{
	struct store *store = copy->store;

	lock_release(&store->lock);
	lock_acquire(&copy->io);
	lock_acquire(&store->lock);
	checksums_update(copy);
	copy_save(copy);
	lock_release(&copy->io);

	if (copy->unconfirmed && copy_is_complete(copy)) {
		lock_release(&store->lock);
		copy->source->confirm(copy->source);
		lock_acquire(&store->lock);
		copy->unconfirmed = false;
	}
	copy->finishing = false;
	pthread_cond_broadcast(&copy->fetched);
}

/* Threads */

static void run(struct store *store, struct fetch *fetch)
{
	struct copy *copy = fetch->copy;
	struct copy_source *source = copy->source;
	bool background = fetch->priority != BACKING_REQUEST;

	list_remove(&fetch->queue_link);
	fetch->state = FETCH_RUNNING;
	backing_set_background(background);
	store->fetcher.running_background += background;
	pool_wake(&store->fetcher.pool);

	if (fetch->index == FETCH_FINISH) {
		finish_copy(copy);
		fetch_put(fetch);
	} else {
		if (store->fetcher.halted)
			fetch_cancel(fetch);
		if (!fetch->cancelled)
			fetch_chunk(fetch);
		complete(fetch);
	}
	store->fetcher.running_background -= background;
	plan_next(copy);

	lock_release(&store->lock);
	source->release(source);
	lock_acquire(&store->lock);
}

/* Only the first try is made here, so that a caller who has given up does not make another. */
void fetch_in_place(struct copy *copy)
{
	assert_locked(&copy->store->lock);
	in_place.copy = copy;
	in_place.wants_chunk = true;
	list_init(&in_place.queue);
	plan_next(copy);
	while (!list_empty(&in_place.queue)) {
		struct fetch *fetch = list_first(&in_place.queue, struct fetch, queue_link);

		if (fetch->index == FETCH_FINISH)
			in_place.copy = NULL;
		run(copy->store, fetch);
	}
	in_place.copy = NULL;
	backing_set_background(true);
}

/* A quarter of the calls in flight is kept for readers who are waiting. */
static struct fetch *next_fetch(struct store *store)
{
	struct fetcher *fetcher = &store->fetcher;
	unsigned concurrency = store->config.backing.concurrency;
	bool has_room = fetcher->running_background < concurrency - concurrency / 4;

	for (size_t i = 0; i < ARRAY_SIZE(fetcher->queues); i++)
		if (!list_empty(&fetcher->queues[i]) && (i == BACKING_REQUEST || has_room))
			return list_first(&fetcher->queues[i], struct fetch, queue_link);
	return NULL;
}

static unsigned max_fetchers(void *owner)
{
	const struct store *store = owner;

	return store->config.backing.concurrency;
}

static bool has_fetch(void *store)
{
	return next_fetch(store);
}

static void run_next_fetch(void *store)
{
	run(store, next_fetch(store));
}

/* One thread always stays, so a failure to start another costs only speed. */
static const struct pool_ops fetchers = {
	.thread_name = "larder-fetch",
	.keeps_one_thread = true,
	.max_threads = max_fetchers,
	.has_task = has_fetch,
	.run_task = run_next_fetch,
};

void fetcher_init(struct store *store)
{
	struct fetcher *fetcher = &store->fetcher;

	*fetcher = (struct fetcher){ 0 };
	pool_init(&fetcher->pool, &fetchers, store, &store->lock);
	for (size_t i = 0; i < ARRAY_SIZE(fetcher->queues); i++)
		list_init(&fetcher->queues[i]);
}

void copy_halt_all(struct store *store)
{
	lock_acquire(&store->lock);
	store->fetcher.halted = true;
	pool_drain(&store->fetcher.pool);
	lock_release(&store->lock);
}
