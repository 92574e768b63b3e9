#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include <larder/backing/backing.h>
#include <larder/base/clock.h>
#include <larder/base/list.h>
#include <larder/base/lock.h>
#include <larder/base/pool.h>
#include <larder/base/syscall.h>

/* One mounting of a filesystem, as statx() tells it from every other. */
struct mount_key {
	uint64_t id;
	dev_t device;
};

struct backing {
	/* Constant once created. */
	char *path;
	int covered_root; /* BACKING as it was before larder covered it, or -1 */
	struct backing_identity identity;
	bool remote, stable_inodes;

	/* Held by the owner, and by every worker, prober, call and file. */
	atomic_uint references;

	struct lock lock; /* guards all below; never held during a call on the mount */
	struct config_backing config;
	int64_t shutdown_began; /* since when, or 0 */
	bool destroyed;

	/* call.c */
	struct list queue, background_queue, closes;
	struct pool workers;
	unsigned running;	    /* calls that someone still waits for */
	unsigned closing;	    /* closes that are queued or running */
	unsigned running_closes;    /* those of them that were begun on the current mount */
	unsigned abandoned_changes; /* changes left behind on the current mount */
	int64_t last_answer;
	int64_t last_congested_answer;

	/* health.c */
	pthread_cond_t changed; /* a probe or a close ended */
	struct mount_key mount;
	atomic_uint mount_number; /* counts the mounts seen at `path` */
	bool down;
	struct probe *probe; /* the one whose answer counts, or NULL */
	unsigned probers;
	int probe_error;
	int64_t last_server_answer; /* when the server last answered a thorough probe */
	struct backing_overview overview;

	/* transfer.c */
	size_t read_piece;
	uint64_t write_window;
	int64_t open_time, read_time;
	double bulk_bytes, bulk_time;
	double small_bytes, small_time;
	int64_t last_bulk_end;
};

struct backing_file {
	struct backing *backing;
	atomic_uint references;
	int fd;
	bool writable;
	unsigned mount_number;
	/* Written since the server last answered for all of it, and since when. */
	atomic_uint_least64_t unacknowledged;
	atomic_int_least64_t unacknowledged_since;
	struct list link; /* in backing->closes */
};

enum call_state {
	CALL_QUEUED,
	CALL_RUNNING,
	CALL_DONE,
	CALL_ABANDONED
};

/*
 * A call owns its arguments and results, because its caller may leave while a worker still uses
 * them. The caller takes a result by clearing its field.
 */
struct call {
	struct backing *backing;
	ssize_t (*run)(struct call *call); /* on a worker, without the lock */
	/* It can take long without showing progress: wait for as long as the server answers. */
	bool patient;

	char *path;
	struct backing_file *file;
	char *text; /* a second path, a link's text or an xattr's name */
	char *buffer;
	size_t count;
	uint64_t offset;
	int flags;
	struct backing_creation creation;
	struct stat attributes;
	struct backing_file *opened;
	struct backing_listing listing;

	/* Guarded by the backing's lock. */
	enum call_state state;
	struct list link;
	pthread_cond_t done;
	unsigned references;
	unsigned mount_number;
	bool committed;
	int64_t progress;
	ssize_t result;
};

/* backing.c */
void backing_get(struct backing *backing);
void backing_put(struct backing *backing);

/* call.c */
struct call *call_create(struct backing *backing, const struct backing_target *target,
			 ssize_t (*run)(struct call *call));
int call_set_text(struct call *call, const char *text);
ssize_t call_run(struct call *call);
void call_put(struct call *call);
/* call_run() and call_put(), for a call without results. Takes NULL as -ENOMEM. */
int call_finish(struct call *call);
/* On the worker, and both fail if the caller has left: before changing anything; after a step. */
int call_commit(struct call *call);
int call_progress(struct call *call);
extern const struct pool_ops call_workers;

/* health.c; all but the first need the lock held. */
int health_open_root(struct backing *backing);
bool health_is_outage(int error);
void health_mark_down(struct backing *backing, int error);
void health_probe(struct backing *backing, bool thorough);
int health_await_probe(struct backing *backing, int64_t patience);
int health_await_up(struct backing *backing);
int64_t health_short_wait(const struct backing *backing);

/* resolve.c; on a worker. Each returns a descriptor for the caller to close. */
int resolve_parent(struct backing *backing, const char *path, const char **name);
int resolve_path(struct backing *backing, const char *path, int flags);

/* A call's target, as a descriptor and as a path that leads to exactly that inode. */
struct resolved {
	int fd;
	bool borrowed;
	char path[32];
};

int resolve_target(const struct call *call, struct resolved *target);
void resolved_finish(struct resolved *target);

/* attributes.c; on a worker. */
int attributes_read(struct backing *backing, int directory, const char *name, int flags,
		    struct stat *attributes);

/* owner.c; on a worker. Between the two, what it creates belongs to the owner. */
int owner_assume(const struct backing_creation *what, mode_t *mode);
void owner_resume(void);

/* transfer.c */
void transfer_note_open(struct backing *backing, int64_t duration);
