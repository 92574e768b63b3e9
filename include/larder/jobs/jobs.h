/*
 * What an administrator asks of files and whole directories: warm, pin, unpin, evict, refresh,
 * status and list.
 *
 * A job request names paths and what to do with them. While it runs it is a job, with worker
 * threads of its own. A first pass walks from the paths to every file below them, and a second pass
 * fetches or revalidates the files that the first picked out. The pinner is one more thread, which
 * keeps pinned files complete and applies changed caching rules to what is cached.
 *
 * Invariants:
 * - The tree lock guards all of this module's state. The tree is used only through locked.h.
 * - A job needs no write access, and counts as no access to a file.
 * - A job's calls on the backing mount go behind those of clients.
 * - Between the passes a file is known only by its id, so the walk saves its backpointer.
 * - Every worker has ended before its job does.
 *
 * The functions in this header are safe on any thread, and take the tree lock themselves.
 */
#pragma once

#include <larder/base/permission.h>
#include <larder/store/pins.h>
#include <larder/tree/tree.h>

struct jobs;

#define JOB_MAX_FILES ((size_t)1 << 25)

enum job_kind {
	JOB_WARM,
	JOB_PIN,
	JOB_UNPIN,
	JOB_EVICT,
	JOB_REFRESH,
	JOB_STATUS,
	JOB_LIST,
};

struct job_amount {
	uint64_t files, bytes;
};

struct job_file {
	const char *path; /* from the mount's root */
	uint64_t size, cached_bytes;
	bool pinned;
};

struct job_request {
	enum job_kind kind;
	/* Paths from the mount's root, each ending in a NUL. Symlinks in them are followed. */
	const char *paths;
	size_t paths_size;
	const char *mountpoint; /* an absolute symlink leads into the tree if it starts with this */
	/* Unless NULL, the job leaves out all that this user may not read, list or search. */
	const struct credentials *user;

	void *context;
	/*
	 * Called several times a second, on the thread of jobs_run() and without the tree lock.
	 * With a `total` of 0, `done` counts files; otherwise both are bytes to fetch. A negative
	 * errno ends the job.
	 */
	int (*progress)(void *context, uint64_t done, uint64_t total);
	/*
	 * Reports a path that failed or does not fit; the job goes on. Called on any thread with
	 * the tree lock held, so it must not block.
	 */
	void (*failed)(void *context, const char *path, const char *reason);
	/*
	 * Reports a file of a JOB_LIST. Called on several threads at once, without the tree lock. A
	 * negative errno ends the job.
	 */
	int (*listed)(void *context, const struct job_file *file);

	/* Results. */
	struct job_amount found;
	struct job_amount cached; /* beforehand: complete files, and the bytes of all */
	struct job_amount done;	  /* fetched, unpinned or evicted */
	struct job_amount unfit;  /* left unfetched by a warm, for want of room */
	uint64_t pinned;	  /* files that were pinned; after an unpin, that still are */
	uint64_t left_out;	  /* files that the settings keep out of the cache */
	uint64_t unsent; /* files that an evict kept, because their bytes are not yet sent */
	uint64_t conflict_copies; /* among the files of a status */
	uint64_t failures;
	struct pin_room room; /* of a warm or a pin */
};

/* Starts the pinner. `tree`, `store` and `backing` must outlive the module. */
int jobs_create(struct tree *tree, struct store *store, struct backing *backing,
		const struct config *config, struct jobs **jobs);
/* Stops the pinner. No job may be running. Accepts NULL. */
void jobs_destroy(struct jobs *jobs);

/*
 * Takes a new backing.concurrency and cache.max_file_size. Call it after tree_configure(), so that
 * the pinner applies new rules at once.
 */
void jobs_configure(struct jobs *jobs, const struct config *config);

/*
 * Carries out a request, fills in its results, and returns when it is done. After -ENOSPC (a pin
 * does not fit) and -E2BIG (more than JOB_MAX_FILES), no file has been fetched or pinned.
 */
int jobs_run(struct jobs *jobs, struct job_request *request);
