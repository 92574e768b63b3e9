/* Giving the pieces of transfers their turns, at the rate of a limit and in order of priority. */
#include "private.h"

#include <larder/base/wait.h>

#define PIECES_A_SECOND 16
/* Turns that nobody took are made up for if they are no older than this. */
#define SLACK (100 * MILLISECOND)
/* How soon a changed priority, an outage or a shutdown is noticed. */
#define RECHECK (50 * MILLISECOND)

struct waiter {
	struct list link;
	const struct transfer *transfer;
	const _Atomic enum backing_priority *source;
	enum backing_priority priority; /* `*source`, as last read */
	size_t count;
	ssize_t result; /* 0 while the waiter is in the list */
	pthread_cond_t wake;
};

static __thread const _Atomic enum backing_priority *thread_priority;

void backing_set_priority(const _Atomic enum backing_priority *priority)
{
	thread_priority = priority;
}

void throttle_init(struct throttle *throttle, uint64_t rate)
{
	*throttle = (struct throttle){ .rate = rate };
	list_init(&throttle->waiters);
}

static void wake_timekeeper(struct throttle *throttle)
{
	if (!list_empty(&throttle->waiters))
		pthread_cond_signal(&list_first(&throttle->waiters, struct waiter, link)->wake);
}

void throttle_set_rate(struct throttle *throttle, uint64_t rate)
{
	if (rate == throttle->rate)
		return;
	throttle->rate = rate;
	for (size_t i = 0; i < ARRAY_SIZE(throttle->next_turn); i++)
		throttle->next_turn[i] = MIN(throttle->next_turn[i], clock_monotonic());
	wake_timekeeper(throttle);
}

static size_t piece_of(const struct waiter *waiter, uint64_t rate)
{
	if (!rate || waiter->transfer->indivisible)
		return waiter->count;
	return MIN(waiter->count, round_up(rate / PIECES_A_SECOND + 1, BACKING_ALIGNMENT));
}

static void dismiss(struct waiter *waiter, ssize_t result)
{
	waiter->result = result;
	list_remove(&waiter->link);
	pthread_cond_signal(&waiter->wake);
}

/* While the mount is down no bytes move, so a piece goes on at once to get its error. */
static void review_waiters(struct backing *backing, struct throttle *throttle)
{
	struct waiter *waiter;
	struct waiter *next;

	list_for_each_safe(waiter, next, &throttle->waiters, link) {
		if (waiter->source)
			waiter->priority = *waiter->source;
		if (!throttle->rate || backing->down)
			dismiss(waiter, (ssize_t)piece_of(waiter, throttle->rate));
		else if (waiter->priority == BACKING_UNWANTED)
			dismiss(waiter, -EINTR);
		else if (call_is_past_shutdown(backing))
			dismiss(waiter, -EHOSTDOWN);
	}
}

/*
 * Among requests the files take turns, so that a small file does not wait behind a large one.
 * Otherwise one transfer ends before the next begins.
 */
static bool goes_before(const struct waiter *a, const struct waiter *b)
{
	uint64_t turn_a = a->transfer->file->last_turn;
	uint64_t turn_b = b->transfer->file->last_turn;

	if (a->priority != b->priority)
		return a->priority < b->priority;
	if (a->priority == BACKING_REQUEST && turn_a != turn_b)
		return turn_a < turn_b;
	return a->transfer->ticket < b->transfer->ticket;
}

static struct waiter *next_in_line(struct throttle *throttle)
{
	struct waiter *best = NULL;
	struct waiter *waiter;

	list_for_each(waiter, &throttle->waiters, link)
		if (!best || goes_before(waiter, best))
			best = waiter;
	return best;
}

static void give_turn(struct throttle *throttle, struct waiter *waiter, int64_t now)
{
	size_t piece = piece_of(waiter, throttle->rate);
	int64_t duration = (int64_t)((double)piece * SECOND / (double)throttle->rate);

	for (size_t i = waiter->priority; i < ARRAY_SIZE(throttle->next_turn); i++)
		throttle->next_turn[i] = MAX(throttle->next_turn[i], now - SLACK) + duration;
	waiter->transfer->file->last_turn = ++throttle->sequence;
	dismiss(waiter, (ssize_t)piece);
}

/* Gives the turns that are due, and returns when to look again. */
static int64_t give_turns(struct backing *backing, struct throttle *throttle)
{
	int64_t now = clock_monotonic();
	struct waiter *waiter;

	assert_locked(&backing->lock);
	review_waiters(backing, throttle);
	while ((waiter = next_in_line(throttle))) {
		if (throttle->next_turn[waiter->priority] > now)
			return MIN(throttle->next_turn[waiter->priority], now + RECHECK);
		give_turn(throttle, waiter, now);
	}
	return FOREVER;
}

static void wait_in_line(struct backing *backing, struct throttle *throttle, struct waiter *waiter)
{
	list_append(&throttle->waiters, &waiter->link);
	wake_timekeeper(throttle);
	while (!waiter->result) {
		bool keeps_time = throttle->waiters.next == &waiter->link;
		int64_t deadline = keeps_time ? give_turns(backing, throttle) : FOREVER;

		if (!waiter->result &&
		    wait_until(&waiter->wake, &backing->lock, deadline) == -EINTR)
			dismiss(waiter, -EINTR);
	}
	wake_timekeeper(throttle);
}

ssize_t throttle_await_turn(struct transfer *transfer, size_t count)
{
	struct backing *backing = transfer->file->backing;
	struct throttle *throttle = transfer->throttle;

	assert_may_block();
	if (!throttle->rate || !count)
		return (ssize_t)count;

	struct waiter waiter = {
		.transfer = transfer,
		.source = thread_priority,
		.priority = call_is_background() ? BACKING_JOB : BACKING_REQUEST,
		.count = count,
		.wake = PTHREAD_COND_INITIALIZER,
	};

	lock_acquire(&backing->lock);
	if (!transfer->ticket)
		transfer->ticket = ++throttle->sequence;
	wait_in_line(backing, throttle, &waiter);
	lock_release(&backing->lock);
	pthread_cond_destroy(&waiter.wake);
	return waiter.result;
}
