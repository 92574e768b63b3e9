/*
 * Write-back: changes that have been acknowledged, and are not on the backing mount yet.
 *
 * A struct writeback is an overlay on the backing mount. For each file that has changed it knows
 * the names that the file has here, the names that it has on the backing mount, and the version
 * there that our change started from. Senders work to make the two sides equal, so changes that
 * cancel are never sent. The overlay lives in the directory pending/ of the cache, as a journal
 * and one file of bytes for each file that was written. It depends on neither the database nor the
 * store's copies, so nothing that evicts, repairs or revalidates can touch it.
 *
 * Invariants:
 * - A change is in the journal before it is acknowledged.
 * - A file's bytes are deleted only once the journal durably says that they are not needed.
 * - The module's lock is never held during a call on the backing mount or on the host.
 *
 * This header is for the daemon and the commands; overlay.h is for the tree. Every function is safe
 * on any thread. Paths are relative to the mount's root, "" being the root itself.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>

#include <larder/base/problem.h>
#include <larder/config/config.h>

struct backing;
struct cachedir;
struct writeback;

/*
 * Reads the pending changes of a cache, which need not be mounted. `*writeback` is NULL if the
 * cache has no journal, unless `access` is WRITEBACK_CREATE. Returns -EUCLEAN, and changes nothing,
 * if the journal is damaged. `dir` must outlive the result.
 */
enum writeback_access {
	WRITEBACK_READ,	  /* nothing on disk is touched */
	WRITEBACK_WRITE,  /* changes can be discarded and sent */
	WRITEBACK_CREATE, /* as WRITEBACK_WRITE, and new changes are deferred */
};

int writeback_open(struct cachedir *dir, enum writeback_access access, struct writeback **writeback,
		   struct problem *problem);
/*
 * Makes what is pending durable, or removes pending/ if nothing is. Call writeback_stop() first if
 * the senders were started. Accepts NULL.
 */
void writeback_close(struct writeback *writeback);

/* Ends the senders. A send that is cut short goes on at the next mount. Accepts NULL. */
void writeback_stop(struct writeback *writeback);

/* Whether a name has the form of a conflict copy's. */
bool writeback_is_conflict_name(const char *name);

/* Applies new settings. `capacity` is the cache's size in effect. Accepts NULL. */
void writeback_configure(struct writeback *writeback, const struct config *config,
			 uint64_t capacity);

struct writeback_stats {
	uint64_t pending_files; /* the items that writeback_list() would give */
	uint64_t pending_bytes;
	uint64_t refused_files;
	uint64_t conflicts;  /* in this mount */
	uint64_t sent_bytes; /* in this mount; it grows while a file is being sent */
	uint64_t sent_steps; /* in this mount: names made, moved or removed, and files updated */
};

/* Does not block. A NULL `writeback` gives zeros. */
void writeback_stats(struct writeback *writeback, struct writeback_stats *stats);

enum writeback_state {
	WRITEBACK_WAITING,
	WRITEBACK_SENDING,
	WRITEBACK_REFUSED,
};

enum writeback_change {
	WRITEBACK_MADE,	      /* the backing mount does not have the file yet */
	WRITEBACK_WRITTEN,    /* its bytes have changed, and perhaps its name */
	WRITEBACK_RENAMED,    /* from `old_path` */
	WRITEBACK_REMOVED,    /* `path` is the name that it had */
	WRITEBACK_ATTRIBUTES, /* only its mode, owner, times or xattrs have changed */
};

/* One file, directory or symlink with unsent changes. It is valid only during the callback. */
struct writeback_item {
	const char *path;
	const char *old_path;  /* where the backing mount has it, if not at `path`; or NULL */
	const char *link_text; /* of a symlink that was made; or NULL */
	/* The file in the cache with all of its bytes, as an absolute path; or NULL if it has none.
	 */
	const char *data_path;
	bool has_data;	 /* true also for an empty file, which has no `data_path` */
	bool is_partial; /* the backing mount's file may be half written, with its old bytes gone */
	enum writeback_change change;
	enum writeback_state state;
	/* A negative errno or 0: why the last try failed, or why a change that it waits for did. */
	int error;
	uint64_t bytes; /* still to send */
	struct stat attributes;
};

/* Runs with no lock held. A result other than 0 ends the walk, and is passed on. */
typedef int writeback_visitor(void *context, const struct writeback_item *item);

/*
 * Visits what is pending at or below `path`, oldest first. The `data_path` of an item stays while
 * it is visited. A NULL `writeback` has nothing.
 */
int writeback_list(struct writeback *writeback, const char *path, writeback_visitor *visit,
		   void *context);

struct writeback_sync {
	const char *const *paths;
	size_t path_count;
	int64_t deadline; /* by clock_monotonic(), or FOREVER */
	/* Called about ten times a second with no lock held, unless NULL. An error ends the wait.
	 */
	int (*progress)(void *context);
	writeback_visitor *unsent; /* called at the end for each change that is left, unless NULL */
	void *context;
};

/*
 * Sends now, whatever write.delay says, every change made before this call at or below the paths,
 * and what those depend on. Refused changes are tried once more. Returns 0 once all are on the
 * backing mount. Otherwise it returns -ETIMEDOUT at the deadline, the error of `progress`, -EROFS
 * if no senders run, -EHOSTDOWN if the backing mount is down, or the error of a refusal once
 * nothing else is left to send. A NULL `writeback` gives 0.
 */
int writeback_sync(struct writeback *writeback, const struct writeback_sync *request);

/*
 * Gives up the changes at or below `path`, so that the mount shows what the backing mount has.
 * Returns how many items that were, -EROFS after WRITEBACK_READ, or -EEXIST if a directory stays
 * renamed because its old name is taken. It waits for sends that are
 * under way. A NULL `writeback` gives 0.
 */
int64_t writeback_discard(struct writeback *writeback, const char *path);
