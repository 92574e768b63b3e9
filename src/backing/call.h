/* A call on the backing mount. A worker makes it, so that its caller can give up waiting. */
#pragma once

#include <pthread.h>

#include <larder/backing/backing.h>
#include <larder/backing/stats.h>
#include <larder/backing/user.h>
#include <larder/base/list.h>
#include <larder/base/pool.h>

enum call_state {
	CALL_QUEUED,
	CALL_RUNNING,
	CALL_DONE,
	CALL_ABANDONED
};

struct byte_range {
	uint64_t start, end;
};

/*
 * A call owns its arguments and results, because its caller may leave while a worker still uses
 * them. The caller takes a result by clearing its field.
 */
struct call {
	struct backing *backing;
	ssize_t (*run)(struct call *call); /* on a worker, without the lock */
	/* Or NULL. Tried first on a local disk, by the caller. -EAGAIN leaves the call to `run`. */
	ssize_t (*run_nowait)(struct call *call);
	enum backing_call_kind kind;
	/* The call may show no progress for long, so its caller waits while the server answers. */
	bool may_run_long;
	bool may_be_too_big; /* -E2BIG is one of the call's proper results */
	bool for_user;	  /* `run` may be tried twice: in the name of `user`, and of the daemon */
	bool was_refused; /* this is the second try */
	struct backing_user user;

	char *path;
	struct backing_file *file;
	char *text; /* a second path, a link's text or an xattr's name */
	char *buffer;
	size_t count;
	uint64_t offset;
	unsigned runs; /* as backing_read() takes it */
	int flags;
	struct backing_creation creation;
	struct stat attributes;
	struct backing_file *opened;
	struct backing_listing listing;
	struct byte_range found; /* by a search for holes */

	/* Guarded by the backing's lock. */
	enum call_state state;
	struct list link;
	pthread_cond_t done;
	unsigned references;
	unsigned mount_number;
	bool committed;	  /* the call has begun to change the backing mount */
	int64_t progress; /* when the call was queued, started or last advanced */
	ssize_t result;
};

/* Returns a call with one reference, or NULL without memory. `target` may be NULL. */
struct call *call_create(struct backing *backing, const struct backing_target *target,
			 ssize_t (*run)(struct call *call));
int call_set_text(struct call *call, const char *text);
/* Queues the call, and waits until it ends or is abandoned. A NULL call gives -ENOMEM. */
ssize_t call_run(struct call *call);
void call_put(struct call *call);
/* call_run() and call_put(), for a call without results. Takes NULL as -ENOMEM. */
int call_finish(struct call *call);
/* A worker calls this before it changes anything. -ECANCELED if the call was abandoned. */
int call_commit(struct call *call);
/* A worker calls this after each step of a long call. -ECANCELED if the call was abandoned. */
int call_progress(struct call *call);
/* What backing_set_background() last said on this thread. */
bool call_is_background(void);
/* Whether a shutdown has ended all waiting. Call with the lock held. */
bool call_is_past_shutdown(const struct backing *backing);
extern const struct pool_ops call_workers;
