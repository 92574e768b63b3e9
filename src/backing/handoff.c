/* Busy-polling between a caller and a worker; handoff.h has the overview. */
#include "private.h"

#include <sched.h>

#define POLL_TIME (MILLISECOND / 4)
#define MAX_SKIPS 1023

/*
 * Ends the other thread's poll, and returns whether `own` was cleared in time. The other thread may
 * need this very processor, so each turn yields. Where other programs take the processor instead,
 * the answer comes too late.
 */
static bool take_turns(struct backing *backing, atomic_bool *own, atomic_bool *other)
{
	int64_t deadline = clock_monotonic() + POLL_TIME;
	bool in_time = true;

	*own = true;
	lock_release(&backing->lock);
	*other = false;
	while (*own && in_time) {
		sched_yield();
		in_time = clock_monotonic() < deadline;
	}
	lock_acquire(&backing->lock);
	return in_time;
}

/* A single vain poll among many good ones costs no skip. */
static void note_poll(struct handoff *handoff, bool in_time)
{
	if (in_time) {
		handoff->backoff -= (handoff->backoff + 15) / 16;
		return;
	}
	handoff->skips = handoff->backoff;
	handoff->backoff = MIN(4 * handoff->backoff + 3, MAX_SKIPS);
}

bool handoff_to_worker(struct backing *backing)
{
	struct handoff *handoff = &backing->handoff;

	assert_locked(&backing->lock);
	if (!handoff->taken || handoff->claimed)
		return false;
	handoff->claimed = true;
	if (!take_turns(backing, &handoff->caller_polls, &handoff->worker_polls))
		note_poll(handoff, false);
	return true;
}

void handoff_to_caller(struct backing *backing, bool expects_more)
{
	struct handoff *handoff = &backing->handoff;

	assert_locked(&backing->lock);
	if (!expects_more || handoff->taken || handoff->skips) {
		handoff->skips -= expects_more && handoff->skips;
		handoff->caller_polls = false;
		return;
	}
	handoff->taken = true;
	handoff->claimed = false;
	note_poll(handoff, take_turns(backing, &handoff->worker_polls, &handoff->caller_polls));
	handoff->taken = false;
}
