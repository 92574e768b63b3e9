/*
 * Every call on the slow mount, with deadlines and a record of its health.
 *
 * A call on a hung mount cannot be cancelled, so each one runs on a worker that can be left
 * behind. All functions are safe on any thread, and may block unless they say otherwise. Beside
 * the backing mount's own errors they return:
 *
 *   -EHOSTDOWN   the backing mount is down, and nothing was changed
 *   -EINTR       the client gave up (wait.h), and nothing was changed
 *   -ETIMEDOUT   a change was left behind and may still land; no later call overtakes it
 *
 * Paths are relative to BACKING, "" being BACKING itself. They may be of any length, and no
 * symlink in them is followed.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include <larder/base/problem.h>
#include <larder/config/config.h>

struct backing;
struct backing_file;

/* Which filesystem BACKING is on. Anything else found at its path is an outage. */
struct backing_identity {
	char type[64];
	char source[PATH_MAX];
	char point[PATH_MAX];
};

struct backing_options {
	const char *path;		      /* absolute, without symlinks */
	const struct backing_identity *known; /* from an earlier mount, or NULL */
	bool covered;			      /* larder is about to be mounted over `path` */
	struct config_backing config;
};

/*
 * With a known identity, a BACKING that hangs or whose filesystem is not mounted starts as down;
 * another filesystem in its place is refused with -EXDEV. Without one, BACKING must answer.
 */
int backing_create(const struct backing_options *options, struct backing **backing,
		   struct problem *problem);
/* Does not wait for stuck calls: the last of them frees what is left. */
void backing_destroy(struct backing *backing);
/* Fails every wait from now on within a moment, so that an unmount need not sit out a timeout. */
void backing_begin_shutdown(struct backing *backing);

/*
 * Whether the calling thread's calls are such that no client waits for. Those go behind all others,
 * and take at most three quarters of backing.concurrency.
 */
void backing_set_background(bool background);

/* These do not block. */
void backing_configure(struct backing *backing, const struct config_backing *config);
const struct backing_identity *backing_identity(const struct backing *backing);
bool backing_is_down(struct backing *backing);
/* Whether a server stands behind it, which may judge access and resolve paths by itself. */
bool backing_is_remote(const struct backing *backing);
/* Whether a file keeps its st_ino for life. FUSE filesystems often make them up as they go. */
bool backing_has_stable_inodes(const struct backing *backing);

struct backing_speed {
	int64_t latency;	 /* nanoseconds to open a file; 0 until measured */
	double bytes_per_second; /* 0 until measured, which takes large reads */
	bool is_local_ssd;	 /* no server is behind it, and its reads take no seeks */
	double assumed; /* until then: a common link's speed, or more if small reads prove it */
};

struct backing_speed backing_speed(struct backing *backing);

/* The latest answers about BACKING itself. */
struct backing_overview {
	int64_t asked; /* clock_monotonic(); 0 if it has never answered */
	struct stat root;
	struct statvfs space;
};

/* Asks anew, but waits only a moment. Returns whether the answer is the new one. */
bool backing_overview(struct backing *backing, struct backing_overview *overview);

/* What a call acts on: `file` if there is one, or else `path`. */
struct backing_target {
	const char *path;
	struct backing_file *file;
};

/* Whom a new file belongs to. */
struct backing_owner {
	uid_t uid;
	gid_t gid;
	mode_t umask;
};

/* Names */

struct backing_dirent {
	const char *name;
	bool has_attributes; /* otherwise only the type in st_mode is set */
	struct stat attributes;
};

struct backing_listing {
	struct backing_dirent *entries; /* sorted by name */
	size_t count;
};

/* Attributes come along for as long as they are cheap. -E2BIG past `limit` entries. */
int backing_list(struct backing *backing, const char *path, size_t limit,
		 struct backing_listing *listing);
void backing_listing_finish(struct backing_listing *listing);

/* The caller frees `*text`. */
int backing_readlink(struct backing *backing, const char *path, char **text);

struct backing_creation {
	mode_t mode; /* with the type */
	dev_t device;
	const char *link_text;
	struct backing_owner owner;
};

/* A directory, symlink or special file. */
int backing_make(struct backing *backing, const char *path, const struct backing_creation *what,
		 struct stat *attributes);
int backing_link(struct backing *backing, const struct backing_target *existing, const char *path);
int backing_remove(struct backing *backing, const char *path, bool directory);
int backing_rename(struct backing *backing, const char *from, const char *to, unsigned flags);

/* Attributes */

/* With a file, this goes past the kernel's cache of attributes. */
int backing_stat(struct backing *backing, const struct backing_target *target,
		 struct stat *attributes);
int backing_access(struct backing *backing, const struct backing_target *target, int mode);

enum {
	BACKING_SET_MODE = 1 << 0,
	BACKING_SET_UID = 1 << 1,
	BACKING_SET_GID = 1 << 2,
	BACKING_SET_SIZE = 1 << 3,
	BACKING_SET_ATIME = 1 << 4, /* times may be UTIME_NOW */
	BACKING_SET_MTIME = 1 << 5,
};

int backing_setattr(struct backing *backing, const struct backing_target *target,
		    const struct stat *values, unsigned which);

/*
 * All of a file's xattrs, packed. Each is its name, a NUL, a little-endian int32 length, and that
 * many bytes; the length is -1 for a value that is large or unreadable. The caller frees `*packed`.
 * -EOPNOTSUPP if the filesystem has none at all.
 */
ssize_t backing_load_xattrs(struct backing *backing, const struct backing_target *target,
			    char **packed);
ssize_t backing_getxattr(struct backing *backing, const struct backing_target *target,
			 const char *name, void *value, size_t size);
/* A NULL value removes it. */
int backing_setxattr(struct backing *backing, const struct backing_target *target, const char *name,
		     const void *value, size_t size, int flags);

/* Open files */

/* -ESTALE if it is not a regular file. Files that are only read bypass the page cache. */
int backing_open(struct backing *backing, const struct backing_target *target, int flags,
		 struct backing_file **file, struct stat *attributes);
/* Always exclusive. */
int backing_open_new(struct backing *backing, const char *path, int flags,
		     const struct backing_creation *what, struct backing_file **file,
		     struct stat *attributes);

/* Neither blocks: the last reference closes the file in the background. put accepts NULL. */
struct backing_file *backing_file_get(struct backing_file *file);
void backing_file_put(struct backing_file *file);
/* Whether it was opened on a mount that has since been replaced. Does not block. */
bool backing_file_is_orphaned(const struct backing_file *file);
/* Gives such closes a moment to finish. */
void backing_await_closes(struct backing *backing);

struct backing_data {
	char *bytes;	   /* the caller frees them */
	size_t count;	   /* short only at the end of the file */
	struct stat after; /* the size and mtime once the bytes had been read */
	bool has_after;	   /* not if the backing mount needs a path for that, and it is gone */
	bool from_tier;	   /* set by a copy's source that found them there instead */
};

/* `offset` is a multiple of BACKING_ALIGNMENT. */
#define BACKING_ALIGNMENT 4096
int backing_read(struct backing_file *file, uint64_t offset, size_t count,
		 struct backing_data *data);

ssize_t backing_write(struct backing_file *file, const void *bytes, size_t count, uint64_t offset,
		      bool append);
int backing_fallocate(struct backing_file *file, int mode, uint64_t offset, uint64_t count);
/* Reports what close() would, and leaves the file open. */
int backing_flush(struct backing_file *file);
int backing_sync(struct backing *backing, const struct backing_target *target, bool data_only);
