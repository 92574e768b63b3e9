/*
 * Decides what to fetch. A read gets the whole chunks that it touches, read-ahead runs in front of
 * a sequential reader, and a background fill fetches the rest of a file. Each happens only as far
 * as the copy's account (account.h) affords.
 */
#include "plan.h"

#include <larder/base/wait.h>

#include "copy.h"
#include "store.h"

/* Reading no more than this in a row is a peek, and starts no read-ahead. */
#define PEEK (64 * KIB)
/*
 * A run in the middle of a file is often one column of a table, which the kernel's read-ahead makes
 * look longer than it is. So it gets none of ours until it has passed this length.
 */
#define SHORT_RUN (3 * MIB + 64 * KIB)

#define MAX_WINDOW (16 * MIB)
#define MIN_WINDOW (4 * MIB)
/* Read-ahead that keeps the next chunk on order while one is on its way. */
#define TWO_CHUNKS (2 * CHUNK_MAX)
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
		return TWO_CHUNKS;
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

/* Reads */

static bool is_sequential(const struct cursor *cursor, size_t last_count)
{
	return cursor->run > PEEK && (cursor->run > last_count || cursor->from_start);
}

/*
 * A run gets twice its length until that fills the link, and grows slowly from there on. The link
 * may be faster than it has been measured to be, since too little read-ahead holds it back.
 */
static uint64_t read_ahead_distance(const struct copy *copy, const struct cursor *cursor)
{
	const struct store *store = copy->store;
	struct backing_speed speed = backing_speed(store->backing);
	double round_trip =
		MAX(speed.bytes_per_second, speed.assumed) * (double)speed.latency / SECOND;
	uint64_t enough = (uint64_t)MIN(MAX(2 * round_trip, TWO_CHUNKS), MAX_WINDOW);

	/* A fill is spending the earnings anyway, and they do most good in front of the reader. */
	if (!cursor->from_start && cursor->run <= SHORT_RUN)
		return copy->activity.fill == FILL_NONE ? 0 : MIN_WINDOW;
	/* After a look at a header, read-ahead would drag the download back from the next jump. */
	if (cursor->run < CHUNK_MAX && backing_reads_in_order(store->backing))
		return 0;
	return MIN(MAX(MIN(2 * cursor->run, enough), cursor->run / 4), window(store));
}

static void read_ahead(struct copy *copy, const struct cursor *cursor)
{
	const struct store *store = copy->store;
	uint64_t size = copy_size(copy);
	uint64_t end = MIN(cursor->end + read_ahead_distance(copy, cursor), size);
	bool storing = plan_is_storing(copy);

	for (uint64_t i = chunk_at(cursor->end); chunk_start(i) < end && !copy->activity.failed;
	     i++) {
		/* The chunk that the reader is in has been dealt with by its read. */
		if (copy_has(copy, i) || chunk_start(i) < cursor->end)
			continue;
		if (!storing && store->fetcher.in_ram >= MAX_AHEAD_IN_RAM)
			break;
		if (!fetch_find(copy, i) && !account_affords(copy, chunk_length(i, size)))
			break;
		fetch_start(copy, i, BACKING_READ_AHEAD);
	}
}

/* The chunks that a read touches. */
struct demand {
	uint64_t offset;
	uint64_t first, last;
	bool misses;	    /* one of them is not on disk */
	uint64_t unstarted; /* the bytes of those that are not being fetched either */
};

static struct demand demand_of(const struct copy *copy, uint64_t offset, size_t count)
{
	struct demand demand = { offset, chunk_at(offset), .last = chunk_at(offset + count - 1) };

	for (uint64_t i = demand.first; i <= demand.last; i++) {
		if (copy_has(copy, i))
			continue;
		demand.misses = true;
		if (!fetch_find(copy, i))
			demand.unstarted += chunk_length(i, copy_size(copy));
	}
	return demand;
}

/* Whether backing.read_limit would hold a read up for long with bytes that it did not ask for. */
static bool would_wait_too_long(const struct copy *copy, const struct demand *demand, size_t count)
{
	uint64_t limit = copy->store->config.backing.read_limit;

	return limit && copy_size(copy) > COPY_SMALL_FILE && demand->unstarted > count + limit / 2;
}

/*
 * A whole chunk is worth fetching if it will be kept, or if the reader is sequential. On a mount
 * that reads in order, a run through a streamed file must not go back for the start of a chunk that
 * it has read past, and the small chunks at the start of the file are always fetched whole.
 */
static void fetch_demanded(struct copy *copy, const struct demand *demand, size_t count,
			   bool sequential)
{
	bool storing = plan_is_storing(copy);
	bool affordable = account_affords(copy, demand->unstarted) &&
			  (sequential || !would_wait_too_long(copy, demand, count));
	bool whole_chunks = affordable && (storing || sequential);

	if (affordable && !storing && backing_reads_in_order(copy->store->backing) &&
	    !copy_has(copy, demand->first) && (sequential || demand->first < SMALL_CHUNKS))
		fetch_start_from(copy, demand->offset);
	else if (!whole_chunks)
		account_charge(copy, MIN(count, demand->unstarted));
	for (uint64_t i = demand->first; i <= demand->last; i++)
		if (!copy_has(copy, i) && (whole_chunks || fetch_find(copy, i)))
			fetch_start(copy, i, BACKING_REQUEST);
}

/* Reads of what was cached before earn nothing and start nothing, however often they are made. */
void plan_read(struct copy *copy, uint64_t offset, size_t count)
{
	struct activity *activity = &copy->activity;
	struct cursor *cursor = cursor_for(activity, offset);
	struct demand demand = demand_of(copy, offset, count);

	assert_locked(&copy->store->lock);
	cursor->run += count;
	cursor->end = MAX(cursor->end, offset + count);
	cursor->from_start |= offset == 0;
	cursor->cold |= demand.misses;
	if (!cursor->cold && activity->fill == FILL_NONE)
		return;

	bool sequential = is_sequential(cursor, count);

	if (demand.misses && !copy->pending && !activity->failed)
		account_note_wait(copy);
	if (!activity->failed)
		account_note_read(copy, count);
	if (demand.misses)
		fetch_demanded(copy, &demand, count, sequential);
	if (sequential)
		read_ahead(copy, cursor);
	if (activity->fill != FILL_WHOLE)
		activity->fill = MAX(activity->fill, account_earned_fill(copy));
	plan_next(copy);
}

/* The background fill */

/* A small file's reader is likely to ask for the rest at once. */
static enum backing_priority fill_priority(const struct copy *copy)
{
	if (copy->active && copy->account.used && copy_size(copy) <= COPY_SMALL_FILE)
		return BACKING_READ_AHEAD;
	return copy->wanted_by_jobs ? BACKING_JOB : BACKING_GUESS;
}

/* On a mount that reads in order, a second download would take half of the link from a reader. */
static bool must_yield_to_reader(const struct copy *copy)
{
	const struct fetch *fetch;

	if (copy->wanted_whole || fill_priority(copy) == BACKING_READ_AHEAD ||
	    !backing_reads_in_order(copy->store->backing))
		return false;
	list_for_each(fetch, &copy->fetches, copy_link)
		if (fetch->state != FETCH_DONE && fetch->priority <= BACKING_READ_AHEAD)
			return true;
	return false;
}

static void continue_fill(struct copy *copy)
{
	struct activity *activity = &copy->activity;
	uint64_t limit = MAX(window(copy->store) / CHUNK_MAX / 2, SMALL_CHUNKS);

	if (activity->failed || activity->refused_until || !plan_is_storing(copy) ||
	    (!copy->indexed && !copy->active) || !(copy->wanted_whole || copy_fits(copy)) ||
	    must_yield_to_reader(copy))
		return;
	while (copy->pending < limit &&
	       (activity->fill == FILL_WHOLE || copy->account.savings >= CHUNK_MAX)) {
		activity->fill_next = copy_next_absent(copy, activity->fill_next);
		if (activity->fill_next >= chunk_count(copy_size(copy)))
			return;
		fetch_start(copy, activity->fill_next++, fill_priority(copy));
	}
}

void plan_take_back(struct fetch *fetch)
{
	struct activity *activity = &fetch->copy->activity;

	assert_locked(&fetch->copy->store->lock);
	activity->fill_next = MIN(activity->fill_next, fetch->index);
	fetch_cancel(fetch);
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
	if (copy_is_complete(copy))
		copy->account = (struct account){ 0 };
	else if (copy->activity.fill != FILL_NONE && !copy->store->fetcher.halted)
		continue_fill(copy);
	if (needs_finishing(copy))
		copy->finishing = fetch_start(copy, FETCH_FINISH, BACKING_REQUEST);
}

void copy_activate(struct copy *copy)
{
	lock_acquire(&copy->store->lock);
	/* A background fill that is still under way goes on. */
	if (!copy->wanted_whole && (!copy->pending || copy->activity.fill == FILL_NONE))
		copy->activity = (struct activity){ 0 };
	account_open(copy);
	copy->active = true;
	lock_release(&copy->store->lock);
}

/* The fill that a `warm` or a prefetch began does not outlive it. */
static bool is_worth_completing(const struct copy *copy)
{
	return copy->indexed && copy->activity.fill == FILL_WHOLE && copy->account.used &&
	       plan_is_storing(copy) && account_earned_fill(copy) == FILL_WHOLE;
}

/* A fetch that has begun is left to finish, unless it has to wait for backing.read_limit. */
static void wind_down(struct fetch *fetch, bool filling)
{
	if (fetch->in_ram || (fetch->state == FETCH_QUEUED && !filling))
		fetch_cancel(fetch);
	else if (!filling)
		fetch->priority = BACKING_UNWANTED;
}

void copy_deactivate(struct copy *copy)
{
	struct fetch *fetch;
	struct fetch *next;

	lock_acquire(&copy->store->lock);
	bool filling = !copy_is_complete(copy) && (copy->wanted_whole || is_worth_completing(copy));

	copy->active = false;
	copy->activity.fill = filling ? FILL_WHOLE : FILL_NONE;
	copy->activity.fill_next = 0;
	copy->account.chunks_at_close = copy->present;
	list_for_each_safe(fetch, next, &copy->fetches, copy_link)
		wind_down(fetch, filling);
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
	struct fetch *fetch;

	if (copy->indexed && !copy->active)
		copy->prefetched = prefetch;
	copy->wanted_whole++;
	copy->wanted_by_jobs += !prefetch;
	copy->activity.failed = 0;
	copy->activity.refused_until = 0;
	copy->activity.fill = FILL_WHOLE;
	copy->activity.fill_next = 0;
	list_for_each(fetch, &copy->fetches, copy_link)
		fetch_promote(fetch, fill_priority(copy));
	/* From a local disk, a small file takes less time than waking a thread for it. */
	if (!prefetch && copy_size(copy) <= COPY_FIRST_CHUNK &&
	    backing_speed(copy->store->backing).is_local_ssd)
		fetch_in_place(copy);
	else
		plan_next(copy);

	int error = await_whole(copy);

	copy->wanted_whole--;
	copy->wanted_by_jobs -= !prefetch;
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
