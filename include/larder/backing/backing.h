/*
 * Every call on the backing mount, with deadlines and a record of the mount's health.
 *
 * A struct backing stands for the directory BACKING, and a struct backing_file for a file that is
 * open in it. A system call on a hung mount cannot be cancelled, so each call runs on a worker
 * thread, and its caller abandons it after backing.timeout without progress. While the mount is
 * down, a probe thread keeps asking until the mount answers again.
 *
 * Invariants:
 * - No thread waits for the backing mount while it holds the tree lock or the store lock.
 * - The module's own lock is never held during a system call on the backing mount.
 * - A change that was abandoned before it began is never made.
 * - While an abandoned change still runs on the current mount, no other call starts.
 * - Reads and writes keep to the bandwidth limits (priority.h), and that wait is no outage.
 * - A call owns copies of its arguments, so a worker never touches its caller's memory.
 *
 * All functions are safe on any thread, and may block unless they say otherwise. Beside the backing
 * mount's own errors they return:
 *
 *   -EHOSTDOWN   the backing mount is down, and nothing was changed
 *   -EINTR       the client gave up (wait.h), and nothing was changed
 *   -ETIMEDOUT   a change was abandoned and may still take effect
 *
 * The mount's own EINTR and ECANCELED become -EIO, and no error is 512 or more. Its EAGAIN is
 * passed on, and is no reason to repeat a call.
 *
 * Paths are relative to BACKING, "" being BACKING itself. They may be of any length, and no symlink
 * in them is followed.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include <larder/base/problem.h>
#include <larder/base/util.h>
#include <larder/config/config.h>

struct backing;
struct backing_file;

/* The filesystem that BACKING is on. Any other filesystem at that path counts as an outage. */
struct backing_identity {
	char type[64];
	char source[PATH_MAX];
	char point[PATH_MAX];
};

struct backing_options {
	const char *path;		      /* absolute, without symlinks */
	const struct backing_identity *known; /* from an earlier mount, or NULL */
	bool covered;			      /* larder is about to be mounted over `path` */
	/* An earlier serving process has used it, so it starts as down whatever is there now. */
	bool resumes;
	int covered_root; /* with `resumes` and `covered`: from backing_covered_root(); is taken */
	struct config_backing config;
};

/*
 * With a known identity, a BACKING that hangs or whose filesystem is not mounted starts as down,
 * and a different filesystem at the path is refused with -EXDEV. Without a known identity, BACKING
 * must answer.
 */
int backing_create(const struct backing_options *options, struct backing **backing,
		   struct problem *problem);
/*
 * Waits briefly for pending closes, but not for stuck calls: the last stuck call frees what is
 * left. Accepts NULL.
 */
void backing_destroy(struct backing *backing);
/*
 * One second after this, every call fails without waiting further, so that an unmount need not sit
 * out backing.timeout. Does not block.
 */
void backing_begin_shutdown(struct backing *backing);

/*
 * Marks the calling thread's later calls as background work, for which no client waits. Background
 * calls queue behind all others, and take at most three quarters of backing.concurrency.
 */
void backing_set_background(bool background);

/*
 * Makes the calling thread's later opens of a leased file fail with -EWOULDBLOCK, rather than wait
 * until the lease is broken.
 */
void backing_set_nonblocking(bool wanted);

/* Applies new settings. Does not block. */
void backing_configure(struct backing *backing, const struct config_backing *config);
/* The result lives as long as `backing`. Does not block. */
const struct backing_identity *backing_identity(const struct backing *backing);
/* Whether the backing mount is known to be down. Does not block. */
bool backing_is_down(struct backing *backing);
/* Whether the backing mount was read-only when it was last probed. Does not block. */
bool backing_is_read_only(struct backing *backing);
/*
 * When the backing mount last answered, by clock_monotonic(). If that was not just now, the server
 * is probed, so that a later call can tell a slow mount from a hung one. Does not block.
 */
int64_t backing_poll_answer(struct backing *backing);
/*
 * Whether the filesystem has a server, which may check access and resolve paths by itself. Does not
 * block.
 */
bool backing_is_remote(const struct backing *backing);
/*
 * Whether a file keeps its st_ino for life, which FUSE filesystems often do not ensure. Does not
 * block.
 */
bool backing_has_stable_inodes(const struct backing *backing);
/*
 * Whether the mount reads a file as an object store's client does: by one download for each
 * descriptor, which starts anew at every jump. The caller should then read each part of a file only
 * after the part before it. The answer can change as the mount is measured. Does not block.
 */
bool backing_reads_in_order(const struct backing *backing);
/* Whether backing_flush() moves the mtime of a file that was written. Does not block. */
bool backing_stamps_at_flush(const struct backing *backing);

struct backing_speed {
	int64_t latency;	 /* nanoseconds to open a file; 0 until measured */
	double bytes_per_second; /* 0 until measured, which takes large reads */
	bool is_local_ssd;	 /* the filesystem is local, and its reads take no seeks */
	/*
	 * Bytes a second to assume while bytes_per_second is 0: a common link's speed, or more if
	 * small reads have been faster.
	 */
	double assumed;
};

/* The moving averages of recent opens and reads, within backing.read_limit. Does not block. */
struct backing_speed backing_speed(struct backing *backing);

/* The latest answers about BACKING itself. */
struct backing_overview {
	int64_t asked; /* by clock_monotonic(); 0 if BACKING has never answered */
	struct stat root;
	struct statvfs space;
};

/*
 * Asks for BACKING's attributes and space, and waits briefly. Returns true if `overview` holds a
 * new answer, and false if it holds an earlier one.
 */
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

/*
 * Lists a directory, with attributes for as long as they are cheap to get. Returns -E2BIG past
 * `limit` entries. Release the result with backing_listing_finish(), which does not block.
 */
int backing_list(struct backing *backing, const char *path, size_t limit,
		 struct backing_listing *listing);
void backing_listing_finish(struct backing_listing *listing);
bool backing_listing_has(const struct backing_listing *listing, const char *name);

/* Reads a symlink. The caller frees `*text`. */
int backing_readlink(struct backing *backing, const char *path, char **text);

struct backing_creation {
	mode_t mode; /* includes the file type */
	dev_t device;
	const char *link_text;
	struct backing_owner owner;
};

/* Creates a directory, a symlink or a special file. */
int backing_make(struct backing *backing, const char *path, const struct backing_creation *what,
		 struct stat *attributes);
int backing_link(struct backing *backing, const struct backing_target *existing, const char *path);
int backing_remove(struct backing *backing, const char *path, bool directory);
int backing_rename(struct backing *backing, const char *from, const char *to, unsigned flags);

/* Attributes */

/* Reads attributes. For an open file, the call bypasses the kernel's attribute cache. */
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

/* Sets the fields of `values` that the BACKING_SET flags in `which` name. */
int backing_setattr(struct backing *backing, const struct backing_target *target,
		    const struct stat *values, unsigned which);

/*
 * All of a file's xattrs, packed. Each is its name, a NUL, a little-endian int32 length, and that
 * many bytes; the length is -1 for a value that is large or unreadable. The caller frees `*packed`.
 * -EOPNOTSUPP if the filesystem has none at all, and -EACCES if the user may not list them.
 */
ssize_t backing_load_xattrs(struct backing *backing, const struct backing_target *target,
			    char **packed);
ssize_t backing_getxattr(struct backing *backing, const struct backing_target *target,
			 const char *name, void *value, size_t size);
/* Beside the flags of setxattr(): the file loses its setgid bit along with the change. */
#define BACKING_XATTR_CLEAR_SETGID (1 << 30)
/* Sets an xattr, or removes the xattr if `value` is NULL. */
int backing_setxattr(struct backing *backing, const struct backing_target *target, const char *name,
		     const void *value, size_t size, int flags);

/* Open files */

/*
 * Opens a regular file, and returns -ESTALE for any other type. A read-only open bypasses the page
 * cache where it can. The caller gets one reference to `*file`.
 */
int backing_open(struct backing *backing, const struct backing_target *target, int flags,
		 struct backing_file **file, struct stat *attributes);
/* Creates and opens a file, always with O_EXCL. The caller gets one reference to `*file`. */
int backing_open_new(struct backing *backing, const char *path, int flags,
		     const struct backing_creation *what, struct backing_file **file,
		     struct stat *attributes);

/* Adds a reference, and returns `file`. Does not block. */
struct backing_file *backing_file_get(struct backing_file *file);
/*
 * Drops a reference; the last one closes the file in the background. Accepts NULL. Does not block.
 */
void backing_file_put(struct backing_file *file);
/* Whether the file was opened on a mount that has since been replaced. Does not block. */
bool backing_file_is_orphaned(const struct backing_file *file);
/*
 * Notes that the file's name may lead to another file by now. A FUSE filesystem answers a stat or a
 * second open by that name, so neither is made any more: reads come without `after`. Does not
 * block.
 */
void backing_file_detach(struct backing_file *file);
/* Whether the mount may answer for a name from a file that is open. Does not block. */
bool backing_may_hide_names(const struct backing *backing);
/* Whether such a mount still shows `file` under a name that another file has taken. */
bool backing_file_hides_name(struct backing_file *file);
/* As backing_file_put() of the only reference to a file that was only read, but waits. */
void backing_file_close(struct backing_file *file);
/* Waits briefly for the closes that backing_file_put() has queued. */
void backing_await_closes(struct backing *backing);

struct backing_data {
	char *bytes;	   /* the caller frees them */
	size_t count;	   /* short only at the end of the file */
	struct stat after; /* the size and mtime once the bytes had been read */
	bool has_after;	   /* false if fstat() gave ENOENT, as sshfs does once the path is gone */
	bool from_tier;	   /* set by a copy's source if the bytes came from the tier */
	bool reusable;	   /* `bytes` may serve another read */
	size_t hole_bytes; /* how many of `count` are zeros that were not transferred */
};

/* How many of the bytes were transferred from the backing mount. Does not block. */
static inline size_t backing_data_transferred(const struct backing_data *data)
{
	return data->from_tier ? 0 : data->count - data->hole_bytes;
}

/* Frees `data->bytes`, or keeps them for another read. Does not block. */
void backing_data_release(struct backing *backing, struct backing_data *data);

/* The alignment that O_DIRECT needs. */
#define BACKING_ALIGNMENT 4096
#define BACKING_MAX_RUNS  16
/* A read up to this size from the start of a file never pauses midway for backing.read_limit. */
#define BACKING_UNSPLIT_READ (128 * KIB)
/*
 * Reads up to `count` bytes into a new buffer. `offset` is a multiple of BACKING_ALIGNMENT. `runs`
 * is how many runs of consecutive reads may be going through the file at once; on a mount that
 * reads in order, up to BACKING_MAX_RUNS of them get a descriptor each.
 */
int backing_read(struct backing_file *file, uint64_t offset, size_t count, unsigned runs,
		 struct backing_data *data);

/*
 * Returns how many bytes were written. With `append`, they go to the end of the file as the server
 * has it. That is cheapest if the file was opened with O_APPEND.
 */
ssize_t backing_write(struct backing_file *file, const void *bytes, size_t count, uint64_t offset,
		      bool append);
int backing_fallocate(struct backing_file *file, int mode, uint64_t offset, uint64_t count);
/* Reports what close() would, and leaves the file open. */
int backing_flush(struct backing_file *file);
int backing_sync(struct backing *backing, const struct backing_target *target, bool data_only);
