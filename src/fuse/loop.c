/*
 * The threads that take requests from the kernel. One is always free, so that hits are answered
 * however many misses are stuck; libfuse's own loop stops adding threads far too soon for that.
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
#define WAKE_SIGNAL	 SIGUSR2
#define WAKE_INTERVAL	 (10 * MILLISECOND)
#define MEMORY_PAUSE_US	 10000

struct worker {
	struct list link;
	struct session *session;
	pthread_t thread;
};

static __thread struct {
	char *bytes;
	size_t size;
} reply;

static void *work(void *argument);

char *loop_buffer(size_t size)
{
	if (!reply.bytes || size > reply.size) {
		free(reply.bytes);
		reply.size = round_up(MAX(size, 1), getpagesize());
		reply.bytes = aligned_alloc(getpagesize(), reply.size);
	}
	return reply.bytes;
}

/* With the lock held. */
static int add_worker(struct session *session)
{
	struct loop *loop = &session->loop;
	struct worker *worker = malloc(sizeof(*worker));

	assert_locked(&loop->lock);
	assert(loop->count < MAX_WORKERS);
	if (!worker)
		return -ENOMEM;
	worker->session = session;
	loop->idle++; /* before it can take a request */

	int error = thread_start(&worker->thread, "larder-fuse", work, worker);

	if (error) {
		loop->idle--;
		free(worker);
		return error;
	}
	pthread_detach(worker->thread);
	list_append(&loop->workers, &worker->link);
	loop->count++;
	return 0;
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

static void serve(struct session *session, const struct fuse_buf *buffer)
{
	struct fuse_in_header *header = buffer->mem;
	bool never_waits = header->opcode == FUSE_FORGET || header->opcode == FUSE_BATCH_FORGET;

	if (never_waits) {
		fuse_session_process_buf(session->fuse, buffer);
		return;
	}
	pace_note(&session->loop.pace, header);
	become_busy(session);
	logging_begin(session->tree, header);
	client_begin(session->tree, header);
	if (!hits_serve(session, header))
		fuse_session_process_buf(session->fuse, buffer);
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

/* Returns whether the connection has ended. */
static bool serve_requests(struct session *session)
{
	struct fuse_buf buffer = { 0 };
	int result;

	do {
		result = fuse_session_receive_buf(session->fuse, &buffer);
		if (result > 0) {
			serve(session, &buffer);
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
	free(buffer.mem);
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

	bool ended = serve_requests(session);

	lock_acquire(&loop->lock);
	if (ended && !loop->ended && !loop->stopping)
		session->host.ended(session->host.context);
	loop->ended |= ended;
	list_remove(&worker->link);
	free(worker);
	loop->count--;
	pthread_cond_broadcast(&loop->changed);
	lock_release(&loop->lock);
	return NULL;
}

static void do_nothing(int signal)
{
}

int loop_start(struct session *session)
{
	const struct sigaction interrupt_read = { .sa_handler = do_nothing };
	struct loop *loop = &session->loop;

	if (sigaction(WAKE_SIGNAL, &interrupt_read, NULL) < 0)
		return -errno;
	lock_acquire(&loop->lock);
	int error = add_worker(session);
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

/* A signal may come just before a worker starts to read, so it is sent until all have gone. */
void loop_stop(struct session *session)
{
	struct loop *loop = &session->loop;
	const struct worker *worker;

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
	lock_release(&loop->lock);
}
