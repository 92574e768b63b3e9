/* The thread that keeps pinned files complete, and applies changed rules to what is cached. */
#include "job.h"

#include <sched.h>
#include <stdlib.h>

#include <larder/base/log.h>
#include <larder/base/thread.h>

#define TICK	     SECOND
#define FILES_A_TURN 16384
/* Reviewing looks at every cached file, and may take no more than one part in this of the time. */
#define REVIEW_RATIO 10

/* Guarded by the tree's lock. */
struct pinner {
	pthread_t thread;
	pthread_cond_t wake;
	atomic_bool stopping;
	int64_t review_due;
};

/* A crash can leave the pin of a file whose record has gone. */
static int reach_pinned(struct tree *tree, uint64_t id, struct node **file)
{
	struct meta_node record;
	int error = reach_node(tree, id, file);

	if (error && !node_find(tree, id) && meta_node_get(tree->meta, id, &record) == -ENOENT)
		pin_forget(tree->store, id);
	return error;
}

static void review(struct tree *tree)
{
	int64_t start = clock_monotonic();
	bool all = rules_exist(tree);
	uint64_t *ids = NULL;

	tree->rules_changed = false;

	ssize_t count = unlocked(tree, pins_list(tree->store, all, &ids));

	for (ssize_t i = 0; i < count && !tree->pinner->stopping; i++) {
		struct node *file;

		if (reach_pinned(tree, ids[i], &file) == 0) {
			rules_enforce(file);
			node_put(file);
		}
		unlocked(tree, sched_yield());
	}
	free(ids);
	tree->rules_changed |= count < 0;
	tree->pinner->review_due = start + (clock_monotonic() - start) * REVIEW_RATIO;
}

static void complete(struct job_worker *worker, struct node *file)
{
	struct job *job = worker->job;
	struct store *store = job->tree->store;

	rules_enforce(file);
	if (!pin_reasons(store, file->id))
		return;
	/* Whoever is writing it will leave a copy behind. */
	if (file->changes || (file->edited && node_is_open(file))) {
		pin_put_back(store, file->id, false);
		return;
	}

	int error = job_fetch(worker, file);

	if (!error || !pin_reasons(store, file->id))
		return;
	pin_put_back(store, file->id, !backing_is_down(job->tree->backing));
	job_fail(job, file, NULL, job_reason(error));
}

static bool complete_next(struct job_worker *worker)
{
	struct job *job = worker->job;
	struct node *file;

	if (job->files_taken == job->file_count)
		return false;

	uint64_t id = job->files[job->files_taken++].id;

	if (reach_pinned(job->tree, id, &file) == 0) {
		complete(worker, file);
		node_put(file);
	} else {
		pin_put_back(job->tree->store, id, true);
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
static bool complete_due(struct tree *tree)
{
	struct order order = { .context = tree->pinner,
			       .progress = check_stopping,
			       .failed = log_failure };
	struct job job;

	job_init(&job, tree, &order);
	job.files = reallocarray(NULL, FILES_A_TURN, sizeof(*job.files));
	if (job.files)
		job.file_count =
			unlocked(tree, pins_take_due(tree->store, job.files, FILES_A_TURN));
	job_run(&job, complete_next);
	for (size_t i = job.files_taken; i < job.file_count; i++)
		pin_put_back(tree->store, job.files[i].id, true);
	job_finish(&job);
	return job.file_count == FILES_A_TURN;
}

static void *tend_pins(void *argument)
{
	struct tree *tree = argument;
	struct pinner *pinner = tree->pinner;

	lock_acquire(&tree->lock);
	while (!pinner->stopping) {
		if (tree->rules_changed && clock_monotonic() >= pinner->review_due)
			review(tree);

		bool more = !backing_is_down(tree->backing) && complete_due(tree);

		if (!more && !pinner->stopping)
			lock_wait_until(&pinner->wake, &tree->lock, clock_monotonic() + TICK);
	}
	lock_release(&tree->lock);
	return NULL;
}

void pinner_wake(struct tree *tree)
{
	if (tree->pinner)
		pthread_cond_signal(&tree->pinner->wake);
}

int pinner_start(struct tree *tree)
{
	struct pinner *pinner = malloc(sizeof(*pinner));

	if (!pinner)
		return -ENOMEM;
	*pinner = (struct pinner){ .wake = PTHREAD_COND_INITIALIZER };
	tree->pinner = pinner;
	tree->rules_changed = true; /* the last mount's are not known */

	int error = thread_start(&pinner->thread, "larder-pinner", tend_pins, tree);

	if (error) {
		tree->pinner = NULL;
		free(pinner);
	}
	return error;
}

void pinner_stop(struct tree *tree)
{
	struct pinner *pinner = tree->pinner;

	if (!pinner)
		return;
	lock_acquire(&tree->lock);
	pinner->stopping = true;
	pinner_wake(tree);
	lock_release(&tree->lock);
	pthread_join(pinner->thread, NULL);
	tree->pinner = NULL;
	free(pinner);
}
