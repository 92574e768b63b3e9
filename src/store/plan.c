/*
 * Decides what to fetch beyond the chunks that a read needs. Read-ahead runs in front of a
 * sequential reader. A background fill fetches the rest of a file: at once if the file is small,
 * after a delay if it stays open, and at its close if half of it was read.
 */
#include "plan.h"

#include <larder/base/wait.h>

#include "copy.h"
#include "store.h"

/* Reading no more than this in a row is a peek, and starts no read-ahead. */
#define PEEK (64 * KIB)
/* A file up to this size is fetched whole at its first read. */
#define SMALL_FILE MIB
/* A file above SMALL_FILE is fetched whole if it is still open this long after its first read. */
#define FILL_DELAY SECOND

#define MAX_WINDOW (16 * MIB)
#define MIN_WINDOW (2 * MIB)
/* Read-ahead of streamed files stops at this many chunks in RAM, among all files. */
#define MAX_AHEAD_IN_RAM 64

bool plan_is_storing(const struct copy *copy)
{
	assert_locked(&copy->store->lock);
	return copy_may_keep(copy, copy_size(copy)) && admission_allows(copy) &&
	       (!copy->activity.refused_until || clock_monotonic() > copy->activity.refused_until);
}

/*
 * Returns how far to read ahead: enough to fill the link, but not so much that other calls queue
 * behind the read-ahead for long.
 */
static uint64_t window(const struct store *store)
{
	struct backing_speed speed = backing_speed(store->backing);
	double seconds = 0.125 + 2.0 * (double)speed.latency / SECOND;

	/* Such a mount reads ahead by itself, and only needs the next chunk asked for in time. */
	if (backing_reads_in_order(store->backing))
		return MIN_WINDOW;
	if (speed.bytes_per_second <= 0)
		return MAX_WINDOW / 2;
	return (uint64_t)MIN(MAX(speed.bytes_per_second * seconds, MIN_WINDOW), MAX_WINDOW);
}

/* The kernel's own read-ahead reaches us out of order, by up to a few times the run so far. */
static bool continues(const struct cursor *cursor, uint64_t offset)
{
	uint64_t distance = MAX(offset, cursor->end) - MIN(offset, cursor->end);

	return cursor->run && distance <= MIN(4 * cursor->run, MAX_WINDOW / 2);
}

static struct cursor *cursor_for(struct activity *activity, uint64_t offset)
{
	struct cursor *shortest = activity->cursors;

	for (struct cursor *cursor = activity->cursors; cursor < activity->cursors + CURSORS;
	     cursor++) {
		if (continues(cursor, offset))
			return cursor;
		if (cursor->run < shortest->run)
			shortest = cursor;
	}
	/* Old runs fade, or they would keep their cursors for ever. */
	for (size_t i = 0; i < CURSORS; i++)
		activity->cursors[i].run -= activity->cursors[i].run / 4;
	*shortest = (struct cursor){ 0 };
	return shortest;
}

static void schedule_fill(struct copy *copy)
{
	struct store *store = copy->store;

	copy->activity.fill_at = clock_monotonic() + FILL_DELAY;
	if (copy_size(copy) <= SMALL_FILE) {
		copy->activity.filling = true;
	} else if (copy->active) {
		/* The evictor already waits for the first fill of the list, which is due sooner. */
		if (list_empty(&store->fetcher.fills))
			store_wake_evictor(store);
		list_append(&store->fetcher.fills, &copy->fill_link);
	}
}

void plan_postpone_fill(struct copy *copy)
{
	assert_locked(&copy->store->lock);
	if (copy->wanted_whole || !copy->active || copy_size(copy) <= SMALL_FILE)
		return;
	copy->activity.filling = false;
	list_remove(&copy->fill_link);
	schedule_fill(copy);
}

bool plan_note_read(struct copy *copy, uint64_t offset, size_t count, struct cursor **result)
{
	struct cursor *cursor = cursor_for(&copy->activity, offset);
	bool first_of_run = !cursor->run;

	assert_locked(&copy->store->lock);
	if (!copy->activity.fill_at)
		schedule_fill(copy);
	copy->activity.consumed += count;
	cursor->run += count;
	cursor->end = MAX(cursor->end, offset + count);
	*result = cursor;
	return cursor->run > PEEK && (!first_of_run || offset == 0);
}

void plan_read_ahead(struct copy *copy, const struct cursor *cursor)
{
	const struct store *store = copy->store;
	uint64_t end = MIN(cursor->end + MIN(2 * cursor->run, window(store)), copy_size(copy));
	bool storing = plan_is_storing(copy);

	assert_locked(&copy->store->lock);
	for (uint64_t i = chunk_at(cursor->end); chunk_start(i) < end && !copy->activity.failed;
	     i++) {
		if (!storing && store->fetcher.in_ram >= MAX_AHEAD_IN_RAM)
			break;
		/* In a stream, the chunk that the reader is in has been started, or is used up. */
		if (!copy_has(copy, i) && (storing || chunk_start(i) >= cursor->end))
			fetch_start(copy, i, false);
	}
}

static void continue_fill(struct copy *copy)
{
	struct activity *activity = &copy->activity;
	uint64_t limit = MAX(window(copy->store) / CHUNK_MAX / 2, SMALL_CHUNKS);

	if (activity->failed || activity->refused_until || !plan_is_storing(copy) ||
	    (!copy->indexed && !copy->active) || !(copy->wanted_whole || copy_fits(copy)))
		return;
	for (; activity->fill_next < chunk_count(copy_size(copy)) && copy->pending < limit;
	     activity->fill_next++)
		if (!copy_has(copy, activity->fill_next))
			fetch_start(copy, activity->fill_next, false);
}

static bool needs_finishing(const struct copy *copy)
{
	bool complete = copy_is_complete(copy);

	if (copy->finishing || !copy->indexed)
		return false;
	if (complete && copy->unconfirmed)
		return true;
	if (!copy->unsaved || copy->editing)
		return false;
	/* Checksums of edited chunks are taken once, when the last writer has gone. */
	return copy->active ? complete && !copy->edits : !copy->pending;
}

void plan_next(struct copy *copy)
{
	assert_locked(&copy->store->lock);
	if (copy->activity.filling && !copy_is_complete(copy) && !copy->store->fetcher.halted)
		continue_fill(copy);
	if (needs_finishing(copy))
		copy->finishing = fetch_start(copy, FETCH_FINISH, true);
}

int64_t plan_start_due_fills(struct store *store)
{
	struct list *fills = &store->fetcher.fills;
	int64_t now = clock_monotonic();

	assert_locked(&store->lock);
	while (!list_empty(fills)) {
		struct copy *copy = list_first(fills, struct copy, fill_link);

		if (copy->activity.fill_at > now)
			return copy->activity.fill_at;
		list_remove(&copy->fill_link);
		copy->activity.filling = true;
		plan_next(copy);
	}
	return FOREVER;
}

void copy_activate(struct copy *copy)
{
	lock_acquire(&copy->store->lock);
	/* A background fill that is still under way goes on. */
	if (!copy->wanted_whole && (!copy->pending || !copy->activity.filling))
		copy->activity = (struct activity){ 0 };
	copy->active = true;
	lock_release(&copy->store->lock);
}

static bool is_worth_completing(const struct copy *copy)
{
	uint64_t size = copy_size(copy);

	return copy->indexed && copy->activity.consumed && plan_is_storing(copy) &&
	       (size <= SMALL_FILE || copy->activity.consumed >= size / 2);
}

void copy_deactivate(struct copy *copy)
{
	struct fetch *fetch;
	struct fetch *next;

	lock_acquire(&copy->store->lock);
	copy->active = false;
	copy->activity.filling =
		!copy_is_complete(copy) && (copy->wanted_whole || is_worth_completing(copy));
	copy->activity.fill_next = 0;
	list_remove(&copy->fill_link);
	list_for_each_safe(fetch, next, &copy->fetches, copy_link)
		if (fetch->in_ram || (fetch->state == FETCH_QUEUED && !copy->activity.filling))
			fetch_cancel(fetch);
	plan_next(copy);
	lock_release(&copy->store->lock);
}

static int await_whole(struct copy *copy)
{
	int error = 0;

	while (!error && !copy_is_complete(copy) && copy->pending)
		error = wait_until(&copy->fetched, &copy->store->lock, FOREVER);
	if (error || copy_is_complete(copy))
		return error;
	return copy->activity.failed ? copy->activity.failed : -ENOSPC;
}

static int fetch_whole(struct copy *copy, bool prefetch)
{
	if (copy->indexed && !copy->active)
		copy->prefetched = prefetch;
	copy->wanted_whole++;
	copy->activity.failed = 0;
	copy->activity.refused_until = 0;
	copy->activity.filling = true;
	copy->activity.fill_next = 0;
	plan_next(copy);

	int error = await_whole(copy);

	copy->wanted_whole--;
	return error;
}

int copy_fetch(struct copy *copy, bool prefetch)
{
	assert_unlocked(LOCK_TREE);
	lock_acquire(&copy->store->lock);
	int error = recovery_await(copy->store) ?: fetch_whole(copy, prefetch);
	lock_release(&copy->store->lock);
	return error;
}
