/*
 * What the files of the module jobs share. Every function and callback needs the tree lock unless
 * its comment says otherwise. "Waits" means that it releases the lock meanwhile, as in locked.h.
 */
#pragma once

#include <stdatomic.h>

#include <larder/jobs/jobs.h>
#include <larder/tree/locked.h>

#define JOB_MAX_WORKERS 48

struct pinner {
	pthread_t thread;
	pthread_cond_t wake;
	atomic_bool stopping;
	bool rules_changed; /* the rules must be applied again to all that is cached or pinned */
	int64_t review_due; /* by clock_monotonic(): the earliest time to apply them */
};

struct jobs {
	/* Constant. */
	struct tree *tree;
	struct store *store;
	struct backing *backing;
	bool remote; /* as backing_is_remote() */

	/* Guarded by the tree lock. */
	unsigned concurrency;
	uint64_t max_file_size;
	bool has_partitions;
	struct pinner pinner;
};

struct job;

/* What a job does during its first pass, the walk. */
struct job_walk {
	/* Gives the entries of a directory that the walk goes on with. Waits. */
	int (*list)(struct snapshot *snapshot, struct node *directory);
	/* Called for each regular file; `named` if a path led straight to the file. May wait. */
	void (*visit)(struct job *job, struct node *file, bool named);
	/* Unless NULL, picks the files that are visited. */
	bool (*concerns)(const struct job *job, struct node *file);
	bool checks_names; /* a path is looked up on the backing mount, whatever is remembered */
	bool needs_no_backing; /* a path that is remembered is taken as it is */
	bool lists_the_way;    /* each directory on a path is listed, for use during an outage */
};

struct job_worker {
	struct job *job;
	uint64_t id;  /* of the file being fetched, or 0 */
	uint64_t had; /* the bytes of that file that were cached before the fetch */
};

/* Does one piece of work, or returns false if there is none for now. Waits. */
typedef bool job_step(struct job_worker *worker);

/* A job request while it runs. The tree lock guards all but `error`. */
struct job {
	struct jobs *jobs;
	struct tree *tree;
	struct job_request *request;
	atomic_int error; /* once it is not 0, the workers stop */

	job_step *step;
	struct job_worker workers[JOB_MAX_WORKERS];
	unsigned running; /* workers that have not ended */
	unsigned busy;	  /* workers that are inside `step` */
	pthread_cond_t work, ended;

	/* The first pass. */
	const struct job_walk *walk; /* NULL outside the first pass */
	size_t paths_taken;	     /* an offset into request->paths */
	struct node **directories;   /* a stack, with a reference to each */
	size_t directory_count, directory_capacity;

	/* What the walk picked out for the second pass. */
	struct pin_file *files;
	size_t file_count, file_capacity, files_taken;
	uint64_t missing_bytes;
};

/* job.c */

/* Needs no lock. */
void job_init(struct job *job, struct jobs *jobs, struct job_request *request);
void job_finish(struct job *job);
/* Repeats `step` on many threads until none of them finds work. Waits. */
int job_run(struct job *job, job_step *step);
/* Adds a file for the second pass. If the list cannot grow, the job ends with an error. */
void job_add_file(struct job *job, const struct node *file);
/* Adds a directory for the walk to list. If the stack cannot grow, the job ends with an error. */
void job_add_directory(struct job *job, struct node *directory);
/*
 * Reports that `node` failed, or with `name` that entry of it. `node` is NULL for a file that can
 * no longer be found. The job goes on. Waits if the job has a user.
 */
void job_fail(struct job *job, const struct node *node, const char *name, const char *reason);
/* Reports that a path failed. The job goes on. */
void job_fail_path(struct job *job, const char *path, const char *reason);
/* Puts a negative errno into words for the user. Needs no lock. */
const char *job_reason(int error);

/* walk.c */

/*
 * Visits the request's paths and all below them. Leaves job->files sorted by id, and without
 * repeats. Waits.
 */
int job_walk(struct job *job, const struct job_walk *walk);

/* fetch.c */

/* Makes the copy of a file complete, and counts what was fetched. Waits. */
int job_fetch(struct job_worker *worker, struct node *file);
/* How many bytes of the file's present version are cached. */
uint64_t job_cached_bytes(const struct job *job, struct node *file);

/* list.c */

/* Carries out a JOB_LIST. Waits. */
int job_list(struct job *job);

/* overflow.c */

/*
 * Fetches, by `fetch`, as many of job->files as fit, and counts the rest as unfit. With `may_hold`
 * it holds them against eviction meanwhile. Waits.
 */
int overflow_fetch(struct job *job, bool may_hold, job_step *fetch);

/* pinner.c */

/* Starts the pinner's thread. Call without the tree lock. */
int pinner_start(struct jobs *jobs);
/* Ends the pinner's thread, and waits for it. Call without the tree lock. */
void pinner_stop(struct jobs *jobs);
/* Makes the pinner look for work now, and not at its next tick. */
void pinner_wake(struct jobs *jobs);
