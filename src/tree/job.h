/* An order while it runs. All of this is guarded by the tree's lock, as private.h says. */
#pragma once

#include <larder/tree/orders.h>

#include "private.h"

#define JOB_MAX_WORKERS 48

struct job;

/* What an order does as it walks. */
struct job_walk {
	/* Gives the entries to go on with. Waits. */
	int (*list)(struct snapshot *snapshot, struct node *directory);
	/* For each regular file; `named` if a path led straight to it. May wait. */
	void (*visit)(struct job *job, struct node *file, bool named);
	bool checks_names; /* a path is looked up on the backing mount, whatever is remembered */
	bool needs_no_backing; /* a path that is remembered is taken as it is */
	bool lists_the_way; /* each directory on a path is listed, so that it can be while offline
			     */
};

struct job_worker {
	struct job *job;
	uint64_t id, had; /* the file being fetched, or 0, and the bytes that it had before */
};

/* Does one piece of work, or returns false if there is none for now. Waits. */
typedef bool job_step(struct job_worker *worker);

struct job {
	struct tree *tree;
	struct order *order;
	atomic_int error; /* that ends it */

	job_step *step;
	struct job_worker workers[JOB_MAX_WORKERS];
	unsigned running, busy;
	pthread_cond_t work, ended;

	/* While walking. */
	const struct job_walk *walk;
	size_t paths_taken;	   /* bytes of them */
	struct node **directories; /* a stack, with a reference to each */
	size_t directory_count, directory_capacity;

	/* What the walk picked out for the second pass. */
	struct pin_file *files;
	size_t file_count, file_capacity, files_taken;
	uint64_t missing_bytes;
};

/* job.c */
void job_init(struct job *job, struct tree *tree, struct order *order);
void job_finish(struct job *job);
/* Repeats `step` on many threads until none of them finds work. Waits. */
int job_run(struct job *job, job_step *step);
void job_add_file(struct job *job, const struct node *file);
void job_add_directory(struct job *job, struct node *directory);
/* With `name`, the failure is that of an entry of `node`. */
void job_fail(struct job *job, const struct node *node, const char *name, const char *reason);
void job_fail_path(struct job *job, const char *path, const char *reason);
const char *job_reason(int error);

/* job_walk.c */

/* Visits the order's paths and all below them. Leaves `files` sorted, and without repeats. Waits.
 */
int job_walk(struct job *job, const struct job_walk *walk);

/* job_fetch.c */

/* Makes the copy of a file complete. Waits. */
int job_fetch(struct job_worker *worker, struct node *file);
/* The bytes of its present version that are cached. */
uint64_t job_cached_bytes(struct node *file);
/* Drops a copy that may have missed a change within one tick of a coarse clock. */
void job_drop_doubted(struct node *file);
