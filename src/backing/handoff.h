/*
 * Passing a call to a worker and back without waking a thread. On a local filesystem those two
 * wake-ups cost several times what the call does. So while a client's writes come in a row, one
 * worker busy-polls for the next, and the caller for the answer. The worker still makes the call,
 * so the caller can leave one that hangs.
 *
 * Every function needs the backing's lock. Those that poll release it meanwhile.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>

struct backing;

struct handoff {
	/* Each is cleared by the other side, which first releases the lock that the poller needs.
	 */
	atomic_bool worker_polls, caller_polls;
	bool taken;		 /* a worker is polling */
	bool claimed;		 /* a caller has queued a call for that worker */
	unsigned skips, backoff; /* polls to skip now, and after the next vain one */
};

/*
 * Call this after queueing a call. If a worker is polling, passes the call to it, polls for the
 * answer for a moment, and returns true. Otherwise a worker must be woken.
 */
bool handoff_to_worker(struct backing *backing);
/* A worker calls this after each call. With `expects_more`, it may poll for the next. */
void handoff_to_caller(struct backing *backing, bool expects_more);
