/*
 * What a worker does between two requests. Waking a thread, or an idle processor, costs more than
 * serving a hit. So while one client sends a run of requests, one worker busy-polls for the next,
 * and the others park outside the kernel's queue, from which each request would wake one in vain.
 */
#include "private.h"

#include <linux/fuse.h>
#include <poll.h>
#include <sched.h>

#include <larder/base/clock.h>
#include <larder/base/thread.h>

#define BUSY_POLL_TIME	(MILLISECOND / 20)
#define MAX_SKIPS	63
#define LONG_RUN	64	  /* requests */
#define SHORT_WRITE	(4 * KIB) /* with its header, so less than any page of a mapping */
#define PARK_TIME	MILLISECOND
#define MIN_PARKED_RATE 16 /* requests in one PARK_TIME */

static void end_run(struct pace *pace)
{
	if (!pace->run)
		return;
	pace->run = 0;
	if (!pace->parked)
		return;
	lock_acquire(&pace->lock);
	pthread_cond_broadcast(&pace->run_ended);
	lock_release(&pace->lock);
}

/*
 * Whether a request continues a run that one worker can serve alone. Reads and long writes do not,
 * as they come several at once. A release has pid 0, but so has every request from outside our PID
 * namespace.
 */
static bool continues_run(struct pace *pace, const struct fuse_in_header *request)
{
	if (request->opcode == FUSE_RELEASE || request->opcode == FUSE_RELEASEDIR)
		return true;
	if (request->pid != pace->client) {
		pace->client = request->pid;
		return false;
	}
	return request->pid && request->opcode != FUSE_READ &&
	       (request->opcode != FUSE_WRITE || request->len < SHORT_WRITE);
}

/* No run starts during a long eviction, when a lone worker would often wait for its processor. */
void pace_note(struct pace *pace, const struct fuse_in_header *request)
{
	if (continues_run(pace, request) && !thread_batch_is_running())
		pace->run++;
	else
		end_run(pace);
}

/* A worker may park only while another idle worker is taking requests. */
static bool can_park(const struct loop *loop)
{
	return loop->pace.run >= LONG_RUN && loop->idle > loop->pace.parked + 1;
}

/*
 * Parks the worker for as long as the run keeps its rate. If the worker that serves the run gets
 * stuck, a parked one is back after twice PARK_TIME at most.
 */
static void park(struct loop *loop)
{
	struct pace *pace = &loop->pace;
	uint64_t before;

	lock_acquire(&pace->lock);
	if (can_park(loop)) {
		pace->parked++;
		do {
			before = pace->run;
			lock_wait_until(&pace->run_ended, &pace->lock,
					clock_monotonic() + PARK_TIME);
		} while (before >= LONG_RUN && pace->run >= before + MIN_PARKED_RATE);
		pace->run = 0;
		pace->parked--;
		pthread_cond_broadcast(&pace->run_ended);
	}
	lock_release(&pace->lock);
}

/*
 * Busy-polls the device. A yield may lose the processor for long, so the worker yields only while
 * no worker is parked, and another can take the request.
 */
static bool request_comes_soon(const struct session *session)
{
	struct pollfd device = { .fd = fuse_session_fd(session->fuse), .events = POLLIN };
	int64_t deadline = clock_monotonic() + BUSY_POLL_TIME;

	while (poll(&device, 1, 0) == 0) {
		if (clock_monotonic() >= deadline)
			return false;
		if (!session->loop.pace.parked)
			sched_yield();
	}
	return true;
}

/* One worker polls at a time, never the last idle one, and backs off while polls find nothing. */
static void poll_for_request(struct session *session)
{
	struct busy_poll *busy_poll = &session->loop.pace.busy_poll;

	if (session->loop.idle < 2 || atomic_exchange(&busy_poll->taken, true))
		return;
	if (busy_poll->skips) {
		busy_poll->skips--;
	} else if (request_comes_soon(session)) {
		busy_poll->backoff = 0;
	} else {
		busy_poll->skips = busy_poll->backoff;
		busy_poll->backoff = MIN(2 * busy_poll->backoff + 1, MAX_SKIPS);
	}
	busy_poll->taken = false;
}

void pace_pause(struct session *session)
{
	assert_may_block();
	if (can_park(&session->loop))
		park(&session->loop);
	else
		poll_for_request(session);
}
