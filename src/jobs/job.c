/* The threads that carry out a job, and the lists that they work from. */
#include "private.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <larder/backing/user.h>
#include <larder/base/thread.h>
#include <larder/base/wait.h>
#include <larder/ops/inspect.h>

#define PROGRESS_INTERVAL (50 * MILLISECOND)

void job_init(struct job *job, struct jobs *jobs, struct job_request *request)
{
	*job = (struct job){ .jobs = jobs,
			     .tree = jobs->tree,
			     .request = request,
			     .work = PTHREAD_COND_INITIALIZER,
			     .ended = PTHREAD_COND_INITIALIZER };
}

void job_finish(struct job *job)
{
	assert_locked(tree_lock(job->tree));
	assert(!job->running);
	while (job->directory_count)
		node_put(job->directories[--job->directory_count]);
	free((void *)job->directories);
	free(job->files);
}

/* Returns the array with room for one more element. On failure it ends the job and returns NULL. */
static void *grown(struct job *job, void *array, size_t count, size_t *capacity, size_t size)
{
	if (count < *capacity)
		return array;

	size_t larger = MAX(2 * count, 64);

	array = count < JOB_MAX_FILES ? reallocarray(array, larger, size) : NULL;
	if (array)
		*capacity = larger;
	else
		job->error = count < JOB_MAX_FILES ? -ENOMEM : -E2BIG;
	return array;
}

void job_add_file(struct job *job, const struct node *file)
{
	assert_locked(tree_lock(job->tree));

	struct pin_file *files =
		grown(job, job->files, job->file_count, &job->file_capacity, sizeof(*files));

	if (!files)
		return;
	job->files = files;
	files[job->file_count++] = (struct pin_file){ node_id(file), node_size(file) };
}

void job_add_directory(struct job *job, struct node *directory)
{
	assert_locked(tree_lock(job->tree));
	void *directories = grown(job, (void *)job->directories, job->directory_count,
				  &job->directory_capacity, sizeof(struct node *));

	if (!directories)
		return;
	job->directories = (struct node **)directories;
	job->directories[job->directory_count++] = node_get(directory);
	pthread_cond_signal(&job->work);
}

const char *job_reason(int error)
{
	switch (-error) {
	case EHOSTDOWN:
	case ETIMEDOUT:
		return "the backing mount is down";
	case ESTALE:
		return "it changed meanwhile; try again";
	case ENOSPC:
		return "there is no room for it in the cache; see 'larder stats'";
	case EBUSY:
		return "it was evicted while open; try again once it is closed";
	case EXDEV:
		return "it leads out of the mount";
	default:
		return strerror(-error);
	}
}

void job_fail_path(struct job *job, const char *path, const char *reason)
{
	assert_locked(tree_lock(job->tree));
	if (job->error)
		return;
	job->request->failures++;
	job->request->failed(job->request->context, path, reason);
}

void job_fail(struct job *job, const struct node *node, const char *name, const char *reason)
{
	char *above = NULL;
	char path[PATH_MAX];

	assert_locked(tree_lock(job->tree));
	if (!node || node_path(node, &above) < 0)
		above = NULL;
	if (above && job->request->user &&
	    !unlocked(job->tree, inspect_is_visible(job->tree, job->request->user, above, false))) {
		free(above);
		above = NULL;
	}
	(void)snprintf(path, sizeof(path), "%s%s%s", above ? above : "(a file that has moved)",
		       name && node != tree_root(job->tree) ? "/" : "", name ? name : "");
	job_fail_path(job, path, reason);
	free(above);
}

static bool has_ended(void *job)
{
	return ((struct job *)job)->error;
}

/* A server that gives root few rights may still serve the user. */
static void act_for(const struct credentials *user)
{
	struct backing_user name = { user->uid, user->gid,
				     .group_count = MIN(user->group_count, BACKING_MAX_GROUPS) };

	for (unsigned i = 0; i < name.group_count; i++)
		name.groups[i] = user->groups[i];
	backing_set_user(&name);
}

/* A worker that is busy may yet find work for the others. */
static void *work(void *argument)
{
	struct job_worker *worker = argument;
	struct job *job = worker->job;

	backing_set_background(true);
	if (job->request->user)
		act_for(job->request->user);
	lock_acquire(tree_lock(job->tree));
	while (!job->error) {
		wait_set_client(has_ended, job);
		job->busy++;

		bool found_work = job->step(worker);

		job->busy--;
		if (!found_work && !job->busy)
			break;
		if (!found_work)
			lock_wait(&job->work, tree_lock(job->tree));
	}
	job->running--;
	pthread_cond_broadcast(&job->work);
	pthread_cond_signal(&job->ended);
	lock_release(tree_lock(job->tree));
	return NULL;
}

static void report_progress(struct job *job)
{
	const struct job_request *request = job->request;
	uint64_t total = job->walk ? 0 : job->missing_bytes;
	uint64_t done = total ? request->done.bytes : request->found.files;

	for (const struct job_worker *at = job->workers; at < job->workers + JOB_MAX_WORKERS; at++)
		if (at->id)
			done += MAX(copy_bytes_of(job->jobs->store, at->id), at->had) - at->had;

	int error = unlocked(job->tree, request->progress(request->context, done, total));

	if (error)
		job->error = error;
}

/* A quarter of the calls in flight is left to clients. */
int job_run(struct job *job, job_step *step)
{
	assert_locked(tree_lock(job->tree));

	struct tree *tree = job->tree;
	unsigned concurrency = job->jobs->concurrency;
	unsigned wanted = MIN(concurrency - concurrency / 4, JOB_MAX_WORKERS);
	int error = 0;

	if (!job->walk)
		wanted = MIN(wanted, job->file_count);
	job->step = step;
	job->files_taken = 0;
	while (job->running < wanted && !error) {
		job->workers[job->running] = (struct job_worker){ .job = job };
		error = thread_start(NULL, "larder-job", work, &job->workers[job->running]);
		job->running += !error;
	}
	if (!job->running)
		return error;
	while (job->running)
		if (lock_wait_until(&job->ended, tree_lock(tree),
				    clock_monotonic() + PROGRESS_INTERVAL))
			report_progress(job);
	return job->error;
}
