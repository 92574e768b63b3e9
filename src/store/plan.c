/* What to fetch beyond what is asked for: ahead of a reader, and the rest of a file. */
#include "private.h"

#include <larder/base/wait.h>

/* Reading no more than this in a row is a peek, and sets nothing off. */
#define PEEK (64 * KIB)
/* A file up to this size is fetched whole at its first read. */
#define SMALL_FILE MIB
/* A larger one is, once it has been kept open this long after its first read. */
#define SWEEP_DELAY SECOND

#define MAX_WINDOW (16 * MIB)
#define MIN_WINDOW (2 * MIB)
/* Read-ahead of streamed files stops at this many chunks in RAM, among all files. */
#define MAX_AHEAD_IN_RAM 64

bool plan_is_storing(const struct copy *copy)
{
	return copy_may_keep(copy, copy_size(copy)) &&
	       (!copy->visit.refused_until || clock_monotonic() > copy->visit.refused_until);
}

/* Enough to fill the link, but not so much that other calls queue behind it for long. */
static uint64_t window(const struct store *store)
{
	struct backing_speed speed = backing_speed(store->backing);
	double seconds = 0.125 + 2.0 * (double)speed.latency / SECOND;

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

static struct cursor *cursor_for(struct visit *visit, uint64_t offset)
{
	struct cursor *shortest = visit->cursors;

	for (struct cursor *cursor = visit->cursors; cursor < visit->cursors + CURSORS; cursor++) {
		if (continues(cursor, offset))
			return cursor;
		if (cursor->run < shortest->run)
			shortest = cursor;
	}
	/* Old runs fade, or they would keep their cursors for ever. */
	for (size_t i = 0; i < CURSORS; i++)
		visit->cursors[i].run -= visit->cursors[i].run / 4;
	*shortest = (struct cursor){ 0 };
	return shortest;
}

static void schedule_sweep(struct copy *copy)
{
	struct store *store = copy->store;

	copy->visit.sweep_at = clock_monotonic() + SWEEP_DELAY;
	if (copy_size(copy) <= SMALL_FILE) {
		copy->visit.sweeping = true;
	} else if (copy->awake) {
		list_append(&store->fetcher.sweeps, &copy->sweep_link);
		keeper_wake(store);
	}
}

bool plan_note_read(struct copy *copy, uint64_t offset, size_t count, struct cursor **result)
{
	struct cursor *cursor = cursor_for(&copy->visit, offset);
	bool first_of_run = !cursor->run;

	if (!copy->visit.sweep_at)
		schedule_sweep(copy);
	copy->visit.consumed += count;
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

	for (uint64_t i = chunk_at(cursor->end); chunk_start(i) < end && !copy->visit.failed; i++) {
		if (!storing && store->fetcher.in_ram >= MAX_AHEAD_IN_RAM)
			break;
		/* In a stream, the chunk that the reader is in has been started, or is used up. */
		if (!copy_has(copy, i) && (storing || chunk_start(i) >= cursor->end))
			fetch_start(copy, i, false);
	}
}

static void sweep(struct copy *copy)
{
	struct visit *visit = &copy->visit;
	uint64_t limit = MAX(window(copy->store) / CHUNK_MAX / 2, SMALL_CHUNKS);

	if (visit->failed || visit->refused_until || !plan_is_storing(copy) ||
	    (!copy->indexed && !copy->awake))
		return;
	for (; visit->sweep_next < chunk_count(copy_size(copy)) && copy->pending < limit;
	     visit->sweep_next++)
		if (!copy_has(copy, visit->sweep_next))
			fetch_start(copy, visit->sweep_next, false);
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
	return copy->awake ? complete && !copy->edits : !copy->pending;
}

void plan_next(struct copy *copy)
{
	if (copy->visit.sweeping && !copy_is_complete(copy) && !copy->store->fetcher.halted)
		sweep(copy);
	if (needs_finishing(copy))
		copy->finishing = fetch_start(copy, FETCH_FINISH, true);
}

int64_t plan_due_sweeps(struct store *store)
{
	struct list *sweeps = &store->fetcher.sweeps;
	int64_t now = clock_monotonic();

	while (!list_empty(sweeps)) {
		struct copy *copy = list_first(sweeps, struct copy, sweep_link);

		if (copy->visit.sweep_at > now)
			return copy->visit.sweep_at;
		list_remove(&copy->sweep_link);
		copy->visit.sweeping = true;
		plan_next(copy);
	}
	return FOREVER;
}

void copy_activate(struct copy *copy)
{
	lock_acquire(&copy->store->lock);
	/* A completion that is still under way goes on. */
	if (!copy->wanted_whole && (!copy->pending || !copy->visit.sweeping))
		copy->visit = (struct visit){ 0 };
	copy->awake = true;
	lock_release(&copy->store->lock);
}

static bool is_worth_completing(const struct copy *copy)
{
	uint64_t size = copy_size(copy);

	return copy->indexed && copy->visit.consumed && plan_is_storing(copy) &&
	       (size <= SMALL_FILE || copy->visit.consumed >= size / 2);
}

void copy_deactivate(struct copy *copy)
{
	struct fetch *fetch;
	struct fetch *next;

	lock_acquire(&copy->store->lock);
	copy->awake = false;
	copy->visit.sweeping =
		!copy_is_complete(copy) && (copy->wanted_whole || is_worth_completing(copy));
	copy->visit.sweep_next = 0;
	list_remove(&copy->sweep_link);
	list_for_each_safe(fetch, next, &copy->fetches, copy_link)
		if (fetch->in_ram || (fetch->state == FETCH_QUEUED && !copy->visit.sweeping))
			fetch_spoil(fetch);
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
	return copy->visit.failed ? copy->visit.failed : -ENOSPC;
}

static int fetch_whole(struct copy *copy, bool guess)
{
	if (copy->indexed && !copy->awake)
		copy->guessed = guess;
	copy->wanted_whole++;
	copy->visit.failed = 0;
	copy->visit.refused_until = 0;
	copy->visit.sweeping = true;
	copy->visit.sweep_next = 0;
	plan_next(copy);

	int error = await_whole(copy);

	copy->wanted_whole--;
	return error;
}

int copy_fetch(struct copy *copy, bool guess)
{
	lock_acquire(&copy->store->lock);
	int error = survey_await(copy->store) ?: fetch_whole(copy, guess);
	lock_release(&copy->store->lock);
	return error;
}
