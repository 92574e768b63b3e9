/* The thread that keeps pinned files complete, and applies changed rules to what is cached. */
#include "private.h"

#include <sched.h>
#include <stdlib.h>

#include <larder/base/log.h>
#include <larder/base/thread.h>

#define TICK	     SECOND
#define FILES_A_TURN 16384
/* Reviewing looks at every cached file, and may take no more than one part in this of the time. */
#define REVIEW_RATIO 10

/* A crash can leave the pin of a file whose record has gone. */
static int resolve_pinned(struct jobs *jobs, uint64_t id, struct node **file)
{
	int error = resolve_id(jobs->tree, id, file);

	if (error && tree_id_is_gone(jobs->tree, id))
		pin_forget(jobs->store, id);
	return error;
}

static void review(struct jobs *jobs)
{
	int64_t start = clock_monotonic();
	bool all = rules_exist(jobs->tree);
	uint64_t *ids = NULL;

	jobs->pinner.rules_changed = false;

	ssize_t count = unlocked(jobs->tree, pins_list(jobs->store, all, &ids));

	for (ssize_t i = 0; i < count && !jobs->pinner.stopping; i++) {
		struct node *file;

		if (resolve_pinned(jobs, ids[i], &file) == 0) {
			rules_enforce(file);
			node_put(file);
		}
		unlocked(jobs->tree, sched_yield());
	}
	free(ids);
	jobs->pinner.rules_changed |= count < 0;
	jobs->pinner.review_due = start + (clock_monotonic() - start) * REVIEW_RATIO;
}

static void complete(struct job_worker *worker, struct node *file)
{
	struct job *job = worker->job;
	struct store *store = job->jobs->store;

	rules_enforce(file);
	if (!pin_reasons(store, node_id(file)))
		return;
	/* The client that is writing the file will leave a copy behind. */
	if (node_has_writer(file)) {
		pin_put_back(store, node_id(file), false);
		return;
	}

	int error = job_fetch(worker, file);

	if (!error || !pin_reasons(store, node_id(file)))
		return;
	pin_put_back(store, node_id(file), !backing_is_down(job->jobs->backing));
	job_fail(job, file, NULL, job_reason(error));
}

static bool complete_next(struct job_worker *worker)
{
	struct job *job = worker->job;
	struct node *file;

	if (job->files_taken == job->file_count)
		return false;

	uint64_t id = job->files[job->files_taken++].id;

	if (resolve_pinned(job->jobs, id, &file) == 0) {
		complete(worker, file);
		node_put(file);
	} else {
		pin_put_back(job->jobs->store, id, true);
	}
	unlocked(job->tree, sched_yield());
	return true;
}

static int check_stopping(void *pinner, uint64_t done, uint64_t total)
{
	return ((struct pinner *)pinner)->stopping ? -ECANCELED : 0;
}

static void log_failure(void *pinner, const char *path, const char *reason)
{
	log_warning("the pinned file %s cannot be fetched for now: %s", path, reason);
}

/* Returns whether more may be waiting. */
static bool complete_due(struct jobs *jobs)
{
	struct job_request request = { .context = &jobs->pinner,
				       .progress = check_stopping,
				       .failed = log_failure };
	struct job job;

	job_init(&job, jobs, &request);
	job.files = reallocarray(NULL, FILES_A_TURN, sizeof(*job.files));
	if (job.files)
		job.file_count =
			unlocked(jobs->tree, pins_take_due(jobs->store, job.files, FILES_A_TURN));
	job_run(&job, complete_next);
	for (size_t i = job.files_taken; i < job.file_count; i++)
		pin_put_back(jobs->store, job.files[i].id, true);
	job_finish(&job);
	return job.file_count == FILES_A_TURN;
}

static void *run_pinner(void *argument)
{
	struct jobs *jobs = argument;
	struct pinner *pinner = &jobs->pinner;

	lock_acquire(tree_lock(jobs->tree));
	while (!pinner->stopping) {
		if (pinner->rules_changed && clock_monotonic() >= pinner->review_due)
			review(jobs);

		bool more = !backing_is_down(jobs->backing) && complete_due(jobs);

		if (!more && !pinner->stopping)
			lock_wait_until(&pinner->wake, tree_lock(jobs->tree),
					clock_monotonic() + TICK);
	}
	lock_release(tree_lock(jobs->tree));
	return NULL;
}

static void note_rules_changed(void *pinner)
{
	((struct pinner *)pinner)->rules_changed = true;
}

void pinner_wake(struct jobs *jobs)
{
	assert_locked(tree_lock(jobs->tree));
	pthread_cond_signal(&jobs->pinner.wake);
}

int pinner_start(struct jobs *jobs)
{
	struct pinner *pinner = &jobs->pinner;

	assert_unlocked(LOCK_TREE);
	lock_acquire(tree_lock(jobs->tree));
	pinner->rules_changed = true; /* the last mount's rules are not known */

	int error = thread_start(&pinner->thread, "larder-pinner", run_pinner, jobs);

	if (!error)
		rules_set_listener(jobs->tree,
				   &(struct rules_listener){ pinner, note_rules_changed });
	lock_release(tree_lock(jobs->tree));
	return error;
}

void pinner_stop(struct jobs *jobs)
{
	assert_unlocked(LOCK_TREE);
	lock_acquire(tree_lock(jobs->tree));
	rules_set_listener(jobs->tree, NULL);
	jobs->pinner.stopping = true;
	pinner_wake(jobs);
	lock_release(tree_lock(jobs->tree));
	pthread_join(jobs->pinner.thread, NULL);
}
