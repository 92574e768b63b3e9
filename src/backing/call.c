/* Runs calls on workers, and decides when a caller stops waiting for one. */
#include "private.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/seam.h>
#include <larder/base/wait.h>

/* Workers beyond backing.concurrency are those that are stuck in abandoned calls. */
#define MAX_WORKERS	   2048
#define MAX_RUNNING_CLOSES 16
#define SHUTDOWN_TIMEOUT   SECOND

static __thread bool in_background;

void backing_set_background(bool background)
{
	in_background = background;
}

bool call_is_background(void)
{
	return in_background;
}

bool call_is_past_shutdown(const struct backing *backing)
{
	assert_locked(&backing->lock);
	return backing->shutdown_began &&
	       clock_monotonic() - backing->shutdown_began >= SHUTDOWN_TIMEOUT;
}

struct call *call_create(struct backing *backing, const struct backing_target *target,
			 ssize_t (*run)(struct call *call))
{
	struct call *call = malloc(sizeof(*call));

	if (!call)
		return NULL;
	*call = (struct call){
		.backing = backing, .run = run, .done = PTHREAD_COND_INITIALIZER, .references = 1
	};
	if (target && target->file) {
		call->file = backing_file_get(target->file);
	} else if (target) {
		call->path = strdup(target->path);
		if (!call->path) {
			free(call);
			return NULL;
		}
	}
	if (call->path)
		user_attach(call);
	list_init(&call->link);
	backing_get(backing);
	return call;
}

int call_set_text(struct call *call, const char *text)
{
	call->text = strdup(text);
	return call->text ? 0 : -ENOMEM;
}

static void call_free(struct call *call)
{
	backing_listing_finish(&call->listing);
	backing_file_put(call->opened);
	backing_file_put(call->file);
	backing_put(call->backing);
	free(call->buffer);
	free(call->text);
	free(call->path);
	free(call);
}

void call_put(struct call *call)
{
	if (!call)
		return;
	lock_acquire(&call->backing->lock);
	bool last = --call->references == 0;
	lock_release(&call->backing->lock);
	if (last)
		call_free(call);
}

int call_commit(struct call *call)
{
	lock_acquire(&call->backing->lock);
	bool wanted = call->state == CALL_RUNNING;

	if (wanted) {
		call->committed = true;
		call->mount_number = call->backing->mount_number;
	}
	lock_release(&call->backing->lock);
	return wanted ? 0 : -ECANCELED;
}

/*
 * A step that took long shows a congested link, on which other calls wait their turn. A quick one
 * proves nothing for them: it may have come from the backing mount's own cache.
 */
static void note_progress(struct call *call)
{
	struct backing *backing = call->backing;
	int64_t now = clock_monotonic();

	assert_locked(&backing->lock);
	if (now - call->progress > backing->config.timeout / 16)
		backing->last_congested_answer = now;
	backing->last_answer = now;
	call->progress = now;
}

int call_progress(struct call *call)
{
	lock_acquire(&call->backing->lock);
	bool wanted = call->state == CALL_RUNNING;

	note_progress(call);
	lock_release(&call->backing->lock);
	return wanted ? 0 : -ECANCELED;
}

/* Workers */

static bool can_start_call(const struct backing *backing)
{
	unsigned concurrency = backing->config.concurrency;

	if (backing->abandoned_changes)
		return false;
	if (!list_empty(&backing->queue))
		return backing->running < concurrency;
	return !list_empty(&backing->background_queue) &&
	       backing->running < concurrency - concurrency / 4;
}

static bool can_start_close(const struct backing *backing)
{
	return !list_empty(&backing->closes) && backing->running_closes < MAX_RUNNING_CLOSES;
}

/* Gives the errors of a broken connection the meanings that backing.h promises. */
static ssize_t classify(struct call *call, ssize_t result)
{
	struct backing *backing = call->backing;

	if (result < 0)
		result = errors_translate(call, (int)result);
	if (result == -EIO)
		health_probe(backing, true);
	if (result >= 0 || !health_is_outage((int)result))
		return result;
	/* A file may belong to an earlier mount, and says nothing certain about this one. */
	if (call->file)
		health_probe(backing, true);
	else
		health_mark_down(backing, (int)result);
	return call->committed ? -ETIMEDOUT : -EHOSTDOWN;
}

static void complete_call(struct call *call, ssize_t result)
{
	struct backing *backing = call->backing;

	assert_locked(&backing->lock);
	if (call->state == CALL_RUNNING) {
		assert(backing->running > 0);
		note_progress(call);
		backing->running--;
		call->result = classify(call, result);
		call->state = CALL_DONE;
		pthread_cond_signal(&call->done);
	} else if (call->committed && call->mount_number == backing->mount_number) {
		assert(backing->abandoned_changes > 0);
		backing->abandoned_changes--;
	}
}

static bool has_work(void *backing)
{
	return can_start_close(backing) || can_start_call(backing);
}

static void run_next_call(struct backing *backing)
{
	struct list *queue =
		list_empty(&backing->queue) ? &backing->background_queue : &backing->queue;
	struct call *call = list_first(queue, struct call, link);

	assert_locked(&backing->lock);
	assert(call->state == CALL_QUEUED);
	assert(!backing->abandoned_changes);
	list_remove(&call->link);
	call->state = CALL_RUNNING;
	call->progress = clock_monotonic();
	call->references++;
	backing->running++;
	pool_wake(&backing->workers);
	lock_release(&backing->lock);

	ssize_t result = seam_fault(SEAM_BACKING);

	if (!result)
		result = user_run(call);

	lock_acquire(&backing->lock);
	complete_call(call, result);

	bool more_may_come = call->kind == BACKING_CALL_WRITE && !backing->remote;

	if (--call->references == 0) {
		lock_release(&backing->lock);
		call_free(call);
		lock_acquire(&backing->lock);
	}
	handoff_to_caller(backing, more_may_come && !has_work(backing));
}

static void run_next_close(struct backing *backing)
{
	struct backing_file *file = list_first(&backing->closes, struct backing_file, link);
	unsigned mount_number = backing->mount_number;

	list_remove(&file->link);
	backing->running_closes++;
	pool_wake(&backing->workers);
	lock_release(&backing->lock);

	/* backing_flush() has already reported any write errors of this file. */
	files_free(file);

	lock_acquire(&backing->lock);
	if (mount_number == backing->mount_number) {
		backing->running_closes--;
		backing->closing--;
	}
	backing->references--; /* drops the file's reference; the worker keeps its own */
	pthread_cond_broadcast(&backing->changed);
}

static unsigned max_workers(void *backing)
{
	return MAX_WORKERS;
}

static void run_next(void *backing)
{
	if (can_start_close(backing))
		run_next_close(backing);
	else
		run_next_call(backing);
}

static void get_backing(void *backing)
{
	backing_get(backing);
}

static void put_backing(void *backing)
{
	backing_put(backing);
}

/* A call for which no worker can be started times out. */
const struct pool_ops call_workers = {
	.thread_name = "larder-backing",
	.max_threads = max_workers,
	.has_task = has_work,
	.run_task = run_next,
	.get_owner = get_backing,
	.put_owner = put_backing,
};

/* Callers */

static int64_t last_sign_of_life(const struct call *call)
{
	const struct backing *backing = call->backing;

	if (call->state == CALL_QUEUED)
		return MAX(call->progress, backing->last_answer);
	if (call->may_run_long || backing->traits.calls_are_long)
		return MAX(call->progress,
			   MAX(backing->last_congested_answer, backing->last_server_answer));
	return MAX(call->progress, backing->last_congested_answer);
}

/* Waits a little. Halfway to the timeout, a probe asks whether only this call is stuck. */
static int wait_briefly(struct call *call)
{
	struct backing *backing = call->backing;
	int64_t timeout = backing->config.timeout;
	int64_t since = last_sign_of_life(call);
	int64_t now = clock_monotonic();

	assert_locked(&backing->lock);
	if (call_is_past_shutdown(backing))
		return -EHOSTDOWN;
	if (call->state == CALL_QUEUED && backing->down)
		return -EHOSTDOWN;
	if (now - since >= timeout) {
		if (backing->last_server_answer <= since)
			health_mark_down(backing, -ETIMEDOUT);
		return -EHOSTDOWN;
	}
	if (now - since >= timeout / 2 && backing->last_server_answer <= since) {
		canaries_drop_within(&backing->canaries, call->path);
		health_probe(backing, true);
	}

	int64_t turn = MIN(timeout / 8, SHUTDOWN_TIMEOUT / 2);
	int error =
		wait_until(&call->done, &backing->lock, now + MIN(turn, timeout - (now - since)));

	return error == -EINTR ? error : 0;
}

static int abandon(struct call *call, int error)
{
	struct backing *backing = call->backing;

	assert_locked(&backing->lock);
	assert(call->state == CALL_QUEUED || call->state == CALL_RUNNING);
	if (call->state == CALL_RUNNING)
		backing->running--;
	if (call->committed && call->mount_number == backing->mount_number)
		backing->abandoned_changes++;
	list_remove(&call->link);
	call->state = CALL_ABANDONED;
	pool_wake(&backing->workers);
	return call->committed ? -ETIMEDOUT : error;
}

static ssize_t submit_and_wait(struct call *call)
{
	struct backing *backing = call->backing;
	int error = 0;

	assert_locked(&backing->lock);
	call->state = CALL_QUEUED;
	call->progress = clock_monotonic();
	list_append(in_background ? &backing->background_queue : &backing->queue, &call->link);
	if (!handoff_to_worker(backing))
		pool_wake(&backing->workers);

	while (call->state != CALL_DONE && !error)
		error = wait_briefly(call);
	return call->state == CALL_DONE ? call->result : abandon(call, error);
}

static ssize_t make_call(struct call *call)
{
	struct backing *backing = call->backing;

	assert_locked(&backing->lock);
	wait_note_waited();
	if (!call->run_nowait || !backing->on_disk || backing->abandoned_changes)
		return submit_and_wait(call);
	lock_release(&backing->lock);
	ssize_t result = call->run_nowait(call);
	int fault = result == -EAGAIN ? 0 : seam_fault(SEAM_BACKING);

	lock_acquire(&backing->lock);
	return result == -EAGAIN ? submit_and_wait(call) : classify(call, fault ?: result);
}

ssize_t call_run(struct call *call)
{
	assert_may_block();
	if (!call)
		return -ENOMEM;
	lock_acquire(&call->backing->lock);
	stats_note_begin(call);

	ssize_t result = health_await_up(call->backing);

	if (!result)
		result = make_call(call);
	stats_note_end(call, result);
	lock_release(&call->backing->lock);
	return result;
}

int call_finish(struct call *call)
{
	int result = (int)call_run(call);

	call_put(call);
	return result;
}
