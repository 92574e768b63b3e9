/*
 * A cache directory: whose it is, which format it has, and that one process uses it at a time.
 *
 *   format   text: the format version, BACKING, its filesystem and the size fixed at creation
 *   clean    exists only between a clean stop and the next start
 *   db/      the database (meta.h)
 *   data/    the cached copies (store.h)
 *   pending/ the unsent changes of write-back (writeback.h), while there may be any
 *
 * One thread at a time may call these functions on a directory.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>

#include <larder/backing/backing.h>
#include <larder/base/lock_holder.h>
#include <larder/base/problem.h>

#define CACHEDIR_FORMAT	     2
#define CACHEDIR_FORMAT_FILE "format"
#define CACHEDIR_PENDING     "pending"

/* How the serving process before this one in the same mount has ended. */
enum cachedir_predecessor {
	CACHEDIR_NO_PREDECESSOR,
	CACHEDIR_CRASHED,
	CACHEDIR_LEFT /* for a restart, with every record and copy as it should be */
};

struct cachedir {
	char path[PATH_MAX];
	int fd;
	struct lock_holder lock;
	unsigned created; /* how many of the last names in `path` cachedir_open() made */
	/* A daemon that was killed while it used the cache has yet to end. The store sets this. */
	bool predecessor_lingers;
	/* After a predecessor, files that no record names may still be open. The daemon sets this.
	 */
	enum cachedir_predecessor predecessor;

	/* What `format` records. `recorded` is false until a new cache has been described. */
	bool recorded;
	bool outdated;	  /* the format is an older one, until cachedir_migrate() */
	bool has_pending; /* a larder that does not know write-back must refuse the cache */
	char backing[PATH_MAX];
	struct backing_identity identity;
	uint64_t default_size;
};

/*
 * Locks the directory. With a `backing` path it is created if need be, with mode 0700, and must be
 * empty or made for that path; with NULL it must be a cache already. A refusal changes nothing.
 * -ENOSPC and -EDQUOT mean only that there is no room for a new cache. -EBUSY: another process has
 * the directory, and has not announced that it is closing. `path` is absolute.
 */
int cachedir_open(const char *path, const char *backing, struct cachedir **dir,
		  struct problem *problem);
/*
 * As cachedir_open(). On success `*lock` is a descriptor for the caller to close, and the directory
 * stays locked for as long as any duplicate of that is open.
 */
int cachedir_open_shared(const char *path, const char *backing, int *lock, struct cachedir **dir,
			 struct problem *problem);
/* Opens a cache that is locked by such a descriptor, which it takes. This changes nothing. */
int cachedir_reopen(const char *path, int lock, struct cachedir **dir, struct problem *problem);
/* Unlocks and frees `dir`. A directory created but never recorded is removed. Accepts NULL. */
void cachedir_close(struct cachedir *dir);

/* Ends the advice "use another cache directory, ", by whether this one is safe to delete. */
const char *cachedir_disposal_advice(const struct cachedir *dir);

/* Makes another process's cachedir_open() wait for our close instead of failing. Accepts NULL. */
void cachedir_announce_close(struct cachedir *dir);

/* Makes a new cache's `format` durable, with half of the free space as its default size. */
int cachedir_record(struct cachedir *dir, const struct backing_identity *identity);

/*
 * Brings the cache to the present format, which an older larder refuses. Call this before any other
 * write. The files of format 1 are valid in format 2, so this is one rename, and a kill is
 * harmless.
 */
int cachedir_migrate(struct cachedir *dir);

/* Durably records in `format` whether the cache may have unsent changes. */
int cachedir_mark_pending(struct cachedir *dir, bool has_pending);

/* Durably removes `clean`, which works on a full disk. Returns 1 if it was there, or 0. */
int cachedir_mark_in_use(struct cachedir *dir);

/* Syncs the cache's filesystem, then creates `clean`. */
int cachedir_mark_clean(struct cachedir *dir);
