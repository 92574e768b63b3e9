/* Busy-polling between a caller and a worker; handoff.h has the overview. */
#include "private.h"

#include <sched.h>

#define POLL_TIME (MILLISECOND / 4)
#define MAX_SKIPS 1023

/*
 * Returns whether `flag` was cleared in time. The other thread may need this very processor, so
 * each turn yields. Where other programs take the processor instead, the answer comes too late.
 */
static bool poll_while(struct backing *backing, const atomic_bool *flag)
{
	int64_t deadline = clock_monotonic() + POLL_TIME;
	bool in_time = true;

	lock_release(&backing->lock);
	while (*flag && in_time) {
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

bool handoff_claim_worker(struct backing *backing)
{
	assert_locked(&backing->lock);
	return atomic_exchange(&backing->handoff.worker_polls, false);
}

void handoff_await_answer(struct call *call)
{
	struct backing *backing = call->backing;

	assert_locked(&backing->lock);
	if (!poll_while(backing, &call->unanswered))
		note_poll(&backing->handoff, false);
}

void handoff_await_call(struct backing *backing)
{
	struct handoff *handoff = &backing->handoff;

	assert_locked(&backing->lock);
	if (handoff->taken)
		return;
	if (handoff->skips) {
		handoff->skips--;
		return;
	}
	handoff->taken = true;
	handoff->worker_polls = true;
	note_poll(handoff, poll_while(backing, &handoff->worker_polls));
	handoff->worker_polls = false;
	handoff->taken = false;
}
