/* What the files of the backing module share. backing.h has the overview. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include <larder/backing/backing.h>
#include <larder/backing/user.h>
#include <larder/base/clock.h>
#include <larder/base/list.h>
#include <larder/base/lock.h>
#include <larder/base/pool.h>
#include <larder/base/syscall.h>

#include "call.h"
#include "canary.h"
#include "downloads.h"
#include "handoff.h"
#include "stats.h"
#include "throttle.h"
#include "traits.h"
#include "user.h"

#define SPARE_BUFFER_SIZE MIB
#define MAX_SPARE_BUFFERS 4

/* Identifies one mount of a filesystem. A remount gets a different key. */
struct mount_key {
	uint64_t id;
	dev_t device;
};

struct backing {
	/* Constant once created. */
	char *path;
	int covered_root; /* BACKING as it was before larder covered it, or -1 */
	struct backing_identity identity;
	bool fuse, remote, stable_inodes, smb;
	bool on_disk;	    /* a local filesystem whose cached files are opened without waiting */
	bool may_fold_case; /* the filesystem lets single directories ignore case */

	/* user.c */
	struct backing_user daemon; /* constant */
	atomic_bool acts_for_users; /* larder runs as root, and the mount is remote */
	atomic_bool users_first;    /* the server may refuse root what it allows a user */

	/* smb.c */
	atomic_bool server_inodes;
	atomic_int_least64_t smb_options_checked;

	/* Held by the owner, and by every worker, prober, call and file. */
	atomic_uint references;
	atomic_uint extra_descriptors; /* those of downloads, beyond one for each file */
	atomic_uint renames;	       /* that are running */
	struct traits traits;

	struct lock lock; /* guards all below; never held during a call on the mount */
	struct config_backing config;
	int64_t shutdown_began; /* when backing_begin_shutdown() was called, or 0 */
	bool destroyed;

	/* buffers.c */
	char *spare_buffers[MAX_SPARE_BUFFERS];
	unsigned spare_count;
	unsigned open_files; /* spare buffers are kept only while there are some */

	/* call.c */
	struct list queue, background_queue, closes;
	struct pool workers;
	struct handoff handoff;
	unsigned running;	       /* calls that someone still waits for */
	unsigned closing;	       /* closes that are queued or running */
	unsigned running_closes;       /* running closes that began on the current mount */
	unsigned abandoned_changes;    /* abandoned changes that still run on this mount */
	int64_t last_answer;	       /* when any call last made progress */
	int64_t last_congested_answer; /* when a call last finished a slow step */

	/* stats.c */
	struct backing_stats stats;
	int64_t busy_since; /* when the calls in flight last rose from none */

	/* health.c */
	pthread_cond_t changed; /* a probe or a close ended */
	struct mount_key mount;
	atomic_uint mount_number; /* counts the mounts seen at `path` */
	bool down;
	struct probe *probe;	    /* the probe whose answer counts, or NULL */
	unsigned probers;	    /* probe threads, including stuck ones */
	int probe_error;	    /* the result of the latest probe */
	int64_t last_server_answer; /* when the server last answered a thorough probe */
	struct backing_overview overview;
	struct canaries canaries;

	struct throttle read_throttle, write_throttle;

	/* transfer.c */
	size_t read_piece;		/* bytes to ask for in one pread() */
	uint64_t write_window;		/* bytes a file may have unacknowledged */
	int64_t open_time, read_time;	/* moving averages, in nanoseconds */
	double bulk_bytes, bulk_time;	/* decaying sums over large reads */
	double small_bytes, small_time; /* decaying sums over small reads */
	int64_t last_bulk_end;
};

/* The state of truncation.c. The backing's lock guards the fields that are not atomic. */
struct truncation {
	atomic_uint_least64_t largest_size; /* that the kernel has given for the file */
	atomic_bool has_shrunk;
	unsigned readers;
	bool exclusive; /* one read is running alone, or waits to */
	pthread_cond_t changed;
};

struct backing_file {
	struct backing *backing;
	atomic_uint references;
	int fd;
	atomic_int other_mode_fd; /* for writes that differ from `appends`; or -1 */
	bool writable, appends;
	bool opened_nowait; /* it is a small file on a local disk, open for reading */
	atomic_bool detached;
	atomic_bool skips_stats;
	struct backing_user opener; /* later calls on the file are made in this name */
	unsigned mount_number;
	/* The bytes written since the server last caught up, and when the first was written. */
	atomic_uint_least64_t unacknowledged;
	atomic_int_least64_t unacknowledged_since;
	struct downloads downloads;
	struct truncation truncation;
	struct byte_range data; /* last found to have no hole; guarded by the backing's lock */
	uint64_t last_turn;	/* under a limit; guarded by the backing's lock */
	struct list link;	/* in backing->closes */
};

/* backing.c */
void backing_get(struct backing *backing);
void backing_put(struct backing *backing);
bool backing_is_nfs(const struct backing *backing);

/* buffers.c; all without the lock. */
/* Returns an aligned buffer that free() accepts, or NULL. */
char *buffers_take(struct backing *backing, size_t size);
void buffers_note_open(struct backing *backing);
void buffers_note_close(struct backing *backing);

/* errors.c */
/* The error to report for one that the backing mount gave to `call`. */
int errors_translate(const struct call *call, int error);

/* health.c */
/* Opens BACKING, and checks that it is the known filesystem. Call without the lock. */
int health_open_root(struct backing *backing);
/* Whether `root` is on the mount last seen at BACKING. Never waits. Call without the lock. */
bool health_is_known_mount(struct backing *backing, int root);
/* Whether an error means that the server cannot be reached. Needs no lock. */
bool health_is_outage(int error);
/* Records an outage, and starts probing for its end. Call with the lock held. */
void health_mark_down(struct backing *backing, int error);
/*
 * Starts a probe unless one runs. A `thorough` probe must reach the server, not just the mount's
 * cache. Call with the lock held.
 */
void health_probe(struct backing *backing, bool thorough);
/*
 * Returns the running probe's result, or -ETIMEDOUT once that probe has taken `patience`. Call with
 * the lock held, which is released meanwhile.
 */
int health_await_probe(struct backing *backing, int64_t patience);
/* Returns -EHOSTDOWN if the mount is down. Call with the lock held, which may be released. */
int health_await_up(struct backing *backing);
/* How long a client that expects a prompt answer may be kept waiting. Call with the lock held. */
int64_t health_short_wait(const struct backing *backing);

/* nowait.c; without the lock. */
/* As resolve_path(), but gives -EAGAIN in place of any wait or error. */
int nowait_open(struct backing *backing, const char *path, int flags);
bool nowait_may_close(const struct backing_file *file);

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

/*
 * owner.c; on a worker. Files made between owner_assume() and owner_resume() belong to what->owner.
 */
int owner_assume(const struct backing_creation *what, mode_t *mode);
void owner_resume(void);
/* Sets the worker's fsuid and fsgid, and keeps root's capabilities. */
int owner_set_ids(uid_t uid, gid_t gid);

/* smb.c; on a worker. */
/* The IDENTITY bits of base/version.h for a regular file. */
uint64_t smb_identity(struct backing *backing, const struct statx *found);
/* Has the server settle the mtime of a file whose writes have been flushed. */
void smb_renew_handle(const struct backing_file *file);

/* case.c; on a worker. Whether a directory has the casefold flag. An empty name means `parent`. */
bool case_is_folded_in(int parent, const char *name);

/* append.c, on a worker. Returns a descriptor that belongs to the call's file. */
int append_choose_descriptor(struct call *call, bool append);

/* files.c; on a worker. Reports what close() would, and leaves `fd` open. */
int files_flush_descriptor(int fd);
/* Closes and frees a file, but leaves its reference to the backing to the caller. */
void files_free(struct backing_file *file);

/* transfer.c */
void transfer_note_open(struct backing *backing, int64_t duration);
/* Returns a call on a range of the file, or NULL without memory. */
struct call *transfer_create_call(struct backing_file *file, uint64_t offset, size_t count,
				  ssize_t (*run)(struct call *call));

/* truncation.c; on a worker. Calls `read_all` to fill the call's buffer, twice if need be. */
ssize_t truncation_read(struct call *call, ssize_t (*read_all)(struct call *call, bool alone));
