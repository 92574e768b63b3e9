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
struct call;

struct handoff {
	atomic_bool worker_polls; /* cleared by the caller that claims that worker */
	bool taken;		  /* a worker is in handoff_await_call() */
	unsigned skips, backoff;  /* polls to skip now, and after the next vain one */
};

/* Returns whether a polling worker will see the queue, so that none needs waking. */
bool handoff_claim_worker(struct backing *backing);
/* Polls for a moment, until the call is done. */
void handoff_await_answer(struct call *call);
/* Polls for a moment, until a caller claims this worker. */
void handoff_await_call(struct backing *backing);
