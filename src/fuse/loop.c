/*
 * The threads that take requests from the kernel. One is always free, so that hits are answered
 * however many misses are stuck; libfuse's own loop stops adding threads far too soon for that.
 *
 * The kernel copies each request straight into a buffer that outlives the process. So no request is
 * lost with a process: its successor serves those that the kernel is still waiting for.
 */
#include "private.h"

#include <linux/fuse.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/thread.h>

#include "logging.h"

#define MAX_WORKERS	 4096
#define MAX_IDLE_WORKERS 8
/* A request that was unanswered at this many faults may be their cause, and fails. */
#define MAX_FAULTS	3
#define WAKE_SIGNAL	SIGUSR2
#define WAKE_INTERVAL	(10 * MILLISECOND)
#define NOTICE_PATIENCE (50 * MILLISECOND)
#define LEAVING_POLL_US 100
#define MEMORY_PAUSE_US 10000

struct worker {
	struct list link;
	struct session *session;
	pthread_t thread;
	struct saved_request *buffer;
	bool has_leftover; /* the buffer has a predecessor's request, which is to be served first */
	atomic_bool reading; /* an exit now could lose a request */
};

static __thread const struct fuse_in_header *current_request;

static __thread struct {
	char *bytes;
	size_t size;
} reply;

static void *work(void *argument);

const struct fuse_in_header *loop_request(void)
{
	return current_request;
}

char *loop_buffer(size_t size)
{
	if (!reply.bytes || size > reply.size) {
		free(reply.bytes);
		reply.size = round_up(MAX(size, 1), getpagesize());
		reply.bytes = aligned_alloc(getpagesize(), reply.size);
	}
	return reply.bytes;
}

static struct fuse_in_header *request_of(const struct worker *worker)
{
	return (void *)worker->buffer->bytes;
}

static struct worker *add_spare(struct session *session, size_t index)
{
	struct saved_request *buffer = takeover_request(session->takeover, index);
	struct worker *worker = buffer ? malloc(sizeof(*worker)) : NULL;

	assert_locked(&session->loop.lock);
	if (!worker)
		return NULL;
	*worker = (struct worker){ .session = session, .buffer = buffer };
	list_append(&session->loop.spares, &worker->link);
	return worker;
}

static int start_worker(struct worker *worker)
{
	struct loop *loop = &worker->session->loop;

	assert_locked(&loop->lock);
	assert(loop->count < MAX_WORKERS);
	loop->idle++; /* before it can take a request */

	int error = thread_start(&worker->thread, "larder-fuse", work, worker);

	if (error) {
		loop->idle--;
		return error;
	}
	pthread_detach(worker->thread);
	list_remove(&worker->link);
	list_append(&loop->workers, &worker->link);
	loop->count++;
	return 0;
}

static int add_worker(struct session *session)
{
	struct list *spares = &session->loop.spares;

	if (list_empty(spares) && !add_spare(session, takeover_request_count(session->takeover)))
		return -ENOMEM;
	return start_worker(list_first(spares, struct worker, link));
}

/* If no thread can be added, requests wait their turn. */
static void become_busy(struct session *session)
{
	struct loop *loop = &session->loop;

	if (--loop->idle)
		return;
	lock_acquire(&loop->lock);
	if (!loop->idle && !loop->stopping && loop->count < MAX_WORKERS)
		add_worker(session);
	lock_release(&loop->lock);
}

static void note_init(struct session *session)
{
	lock_acquire(&session->loop.lock);
	session->loop.initialized = true;
	pthread_cond_broadcast(&session->loop.changed);
	lock_release(&session->loop.lock);
}

static void dispatch(const struct worker *worker, const struct fuse_buf *buffer)
{
	struct session *session = worker->session;
	const struct fuse_in_header *header = buffer->mem;

	if (hits_serve(session, header) || handles_serve(session, header) ||
	    !gate_enter(session, worker->buffer))
		return;
	fuse_session_process_buf(session->fuse, buffer);
	gate_leave(session, header);
}

static void serve(struct worker *worker, const struct fuse_buf *buffer)
{
	struct session *session = worker->session;
	const struct fuse_in_header *header = buffer->mem;
	bool never_waits = header->opcode == FUSE_FORGET || header->opcode == FUSE_BATCH_FORGET;

	if (never_waits)
		fuse_session_process_buf(session->fuse, buffer);
	atomic_store_explicit(&worker->reading, false, memory_order_release);
	if (never_waits)
		return;
	pace_note(&session->loop.pace, header);
	become_busy(session);
	logging_begin(session->tree, header);
	client_begin(session->tree, header);
	dispatch(worker, buffer);
	client_end();
	logging_end();
	tree_tidy(session->tree);
	session->loop.idle++;
	if (header->opcode == FUSE_INIT)
		note_init(session);
}

static bool is_spare(struct loop *loop)
{
	unsigned idle = loop->idle;

	while (idle > MAX_IDLE_WORKERS)
		if (atomic_compare_exchange_weak(&loop->idle, &idle, idle - 1))
			return true;
	return false;
}

static int receive(struct worker *worker, struct fuse_buf *buffer)
{
	struct session *session = worker->session;

	if (worker->has_leftover) {
		worker->has_leftover = false;
		buffer->size = request_of(worker)->len;
		return (int)buffer->size;
	}
	worker->reading = true;
	while (session->loop.leaving) {
		worker->reading = false;
		pause();
	}
	return fuse_session_receive_buf(session->fuse, buffer);
}

/* Returns whether the connection has ended. */
static bool serve_requests(struct worker *worker)
{
	struct session *session = worker->session;
	struct fuse_buf buffer = { .mem = request_of(worker) };
	int result;

	/* A kill would fail a request that the kernel is copying into a page that is not mapped. */
	atomic_fetch_add(&worker->buffer->begun, 0);
	current_request = buffer.mem;
	do {
		result = receive(worker, &buffer);
		if (result > 0) {
			serve(worker, &buffer);
			if (is_spare(&session->loop))
				break;
			pace_pause(session);
		} else if (result == -EINTR || result == -EAGAIN) {
			result = 1;
		} else if (result == -ENOMEM) {
			usleep(MEMORY_PAUSE_US);
			result = !fuse_session_exited(session->fuse);
		}
	} while (result > 0);
	takeover_trim_request(worker->buffer);
	free(reply.bytes);
	return result <= 0;
}

static void *work(void *argument)
{
	struct worker *worker = argument;
	struct session *session = worker->session;
	struct loop *loop = &session->loop;
	sigset_t wake;

	sigemptyset(&wake);
	sigaddset(&wake, WAKE_SIGNAL);
	pthread_sigmask(SIG_UNBLOCK, &wake, NULL);

	bool ended = serve_requests(worker);

	lock_acquire(&loop->lock);
	if (ended && !loop->ended && !loop->stopping)
		session->host.ended(session->host.context);
	loop->ended |= ended;
	list_remove(&worker->link);
	list_prepend(&loop->spares, &worker->link);
	loop->count--;
	pthread_cond_broadcast(&loop->changed);
	lock_release(&loop->lock);
	return NULL;
}

static void do_nothing(int signal)
{
}

/* The kernel accepts an answer to a request's interrupt for as long as the request is unanswered.
 */
static bool is_unanswered(const struct session *session, const struct fuse_in_header *request)
{
	const struct fuse_out_header probe = { sizeof(probe), 0, request->unique | 1 };

	return request->unique && request->opcode != FUSE_INTERRUPT &&
	       write(fuse_session_fd(session->fuse), &probe, sizeof(probe)) > 0;
}

/* Returns whether the request is to be served again. */
static bool accept_leftover(const struct worker *worker)
{
	struct saved_request *buffer = worker->buffer;
	const struct fuse_in_header *request = request_of(worker);

	handles_undo(worker->session, request);
	if (!worker->session->follows_fault)
		return true;
	buffer->faults = buffer->suspect == request->unique ? buffer->faults + 1 : 1;
	buffer->suspect = request->unique;
	if (buffer->faults >= MAX_FAULTS)
		reply_raw(worker->session, request, -EIO, NULL, 0);
	return buffer->faults < MAX_FAULTS;
}

/* Until the first worker starts, no handle can be in use. */
static int find_leftovers(struct session *session)
{
	struct loop *loop = &session->loop;

	for (size_t i = 0; i < takeover_request_count(session->takeover); i++) {
		lock_acquire(&loop->lock);
		struct worker *worker = add_spare(session, i);
		lock_release(&loop->lock);

		if (!worker)
			return -ENOMEM;
		worker->has_leftover =
			is_unanswered(session, request_of(worker)) && accept_leftover(worker);
		if (!worker->has_leftover)
			takeover_trim_request(worker->buffer);
	}
	return 0;
}

static int start_workers(struct session *session)
{
	struct loop *loop = &session->loop;
	struct worker *worker;
	struct worker *next;
	int error = 0;

	list_for_each_safe(worker, next, &loop->spares, link)
		if (!error && worker->has_leftover)
			error = start_worker(worker);
	return error || loop->count ? error : add_worker(session);
}

int loop_start(struct session *session)
{
	const struct sigaction interrupt_read = { .sa_handler = do_nothing };
	struct loop *loop = &session->loop;

	if (sigaction(WAKE_SIGNAL, &interrupt_read, NULL) < 0)
		return -errno;

	int error = find_leftovers(session);

	lock_acquire(&loop->lock);
	if (!error)
		error = start_workers(session);
	lock_release(&loop->lock);
	return error;
}

int loop_await_init(struct session *session)
{
	struct loop *loop = &session->loop;

	lock_acquire(&loop->lock);
	while (!loop->initialized && !loop->ended)
		lock_wait(&loop->changed, &loop->lock);

	bool initialized = loop->initialized;

	lock_release(&loop->lock);
	return initialized ? 0 : -EPROTO;
}

/* Returns whether it had any to wake. */
static bool wake_readers(struct loop *loop)
{
	const struct worker *worker;
	bool found = false;

	lock_acquire(&loop->lock);
	list_for_each(worker, &loop->workers, link)
		if (worker->reading)
			found |= pthread_kill(worker->thread, WAKE_SIGNAL) == 0;
	lock_release(&loop->lock);
	return found;
}

void session_stop_reading(struct session *session)
{
	notifier_drain(&session->notifier, NOTICE_PATIENCE);
	session->loop.leaving = true;
	while (wake_readers(&session->loop))
		usleep(LEAVING_POLL_US);
}

/* A signal may come just before a worker starts to read, so it is sent until all have gone. */
void loop_stop(struct session *session)
{
	struct loop *loop = &session->loop;
	struct worker *worker;
	struct worker *next;

	lock_acquire(&loop->lock);
	loop->stopping = true;
	fuse_session_exit(session->fuse);
	while (loop->count) {
		list_for_each(worker, &loop->workers, link)
			pthread_kill(worker->thread, WAKE_SIGNAL);

		int64_t deadline = clock_monotonic() + WAKE_INTERVAL;

		while (loop->count && lock_wait_until(&loop->changed, &loop->lock, deadline) == 0)
			continue;
	}
	list_for_each_safe(worker, next, &loop->spares, link)
		free(worker);
	lock_release(&loop->lock);
}
