/*
 * What the modules writeback and sender share. writeback.h has the overview. Every function here
 * needs the module's lock, unless it says otherwise. One that "Waits" releases the lock meanwhile.
 */
#pragma once

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/journal.h>
#include <larder/base/log.h>
#include <larder/base/pool.h>
#include <larder/base/seam.h>
#include <larder/base/syscall.h>
#include <larder/cachedir/cachedir.h>

#include "inode.h"
#include "slot.h"
#include "spill.h"

#define MAX_INODES	  (1 << 20)
#define MAX_XATTR_BYTES	  4096
#define FILE_NAME_SIZE	  17
#define TEMPORARY_PREFIX  ".larder-"
#define TEMPORARY_SUFFIX  ".tmp"
#define STEP_ASIDE_SUFFIX ".moved"
#define TRANSFER_PIECE	  MIB

/* Evaluates a call with the module's lock released. */
#define released(writeback, call)                                                                  \
	({                                                                                         \
		lock_release(&(writeback)->lock);                                                  \
		__auto_type outcome_ = (call);                                                     \
		lock_acquire(&(writeback)->lock);                                                  \
		outcome_;                                                                          \
	})

/* Evaluates a call with the module's lock held. */
#define guarded(writeback, call)                                                                   \
	({                                                                                         \
		lock_acquire(&(writeback)->lock);                                                  \
		__auto_type value_ = (call);                                                       \
		lock_release(&(writeback)->lock);                                                  \
		value_;                                                                            \
	})

struct buffer {
	char *bytes;
	size_t length, capacity;
	bool failed; /* for want of memory */
};

/* One turn of a sender with one inode. */
struct round {
	struct writeback *writeback;
	struct writeback_inode *inode;

	/* Results. */
	struct writeback_inode *blocker; /* what must be sent before the inode can go on, or NULL */
	bool stepped;			 /* a step has been tried */
	bool offered;			 /* to the tree */
	bool postponed;			 /* the inode has changed meanwhile, and is to rest again */
};

/* Returns the error that ended the round, or 0. Waits. */
typedef int round_runner(struct round *round);

/* Whether a failed call says nothing about the change itself, and may even have made it. */
static inline bool is_passing(int error)
{
	return error == -EHOSTDOWN || error == -ETIMEDOUT || error == -EIO || error == -EINTR ||
	       error == -ESTALE || error == -EAGAIN || is_local_shortage(error);
}

struct writeback {
	/* Constant once started. */
	struct cachedir *dir;
	int fd; /* pending/ */
	enum writeback_access access;
	struct backing *backing;
	struct writeback_host host;
	bool stable_inodes;
	bool renames_copy; /* the backing mount is an object store */
	int64_t time_unit; /* nanoseconds in which the backing mount counts an mtime */

	struct lock lock;	 /* guards all below, and every inode, dentry and slot */
	pthread_cond_t progress; /* a step or a round has ended, or a route was released */
	struct config_write config;
	uint64_t max_pending;
	unsigned max_senders;

	struct writeback_inode *root;
	struct table inodes, slots;
	struct list all, touched;
	struct list spare_slots; /* by unsettled_link: those that have no dentry */
	struct spill spill;
	uint64_t next_id;
	uint64_t changes;	  /* counts the clients' changes */
	uint64_t fsynced_changes; /* `changes` when a client last synced a directory */

	struct journal journal;
	struct buffer frame;
	struct list *next_rewritten; /* in `all`, during a rewrite */
	bool was_torn;		     /* the old journal had a tail that could not be read */
	bool ignores_case;	     /* in some directory of the backing mount */
	bool knows_boot;	     /* pending/boot names the present boot of this machine */
	bool mended;		     /* recovery has changed what the old journal says */

	/* data.c */
	uint64_t stored; /* the bytes in pending/, those in the trash included */
	struct list trash;
	bool emptying;
	uint64_t files_made, files_durable; /* counts; pending/ was synced after the second */

	/* schedule.c */
	struct list resting, writing, retrying, refused; /* inodes, the earliest queued first */
	struct list turns;				 /* directories with inodes to send */
	struct list idle; /* resting inodes that may be unloaded, the longest unused first */
	size_t idle_count;
	size_t active;	     /* inodes that are READY or SENDING */
	unsigned pressed;    /* writers that wait for room */
	unsigned discarding; /* discards, during which no round starts */
	struct pool senders;
	round_runner *send;
	pthread_t timer;
	pthread_cond_t timer_wake;
	int64_t timer_due;
	bool running, stopping;
	bool lacks_noreplace, writes_whole_files; /* what the backing mount has shown of itself */

	struct writeback_stats stats;
};

/* replay.c */
/* Reads the journal's bytes into an empty overlay. The results are those of journal_parse(). */
int records_load(struct writeback *writeback, const char *bytes, size_t length, uint64_t *end);

/* records.c */
/* Replaces the journal by a durable one that has only the present state. */
int records_rewrite(struct writeback *writeback);
/* Checks that a change can be committed. One that `frees` may use up the journal's reserve. */
int records_prepare(struct writeback *writeback, bool frees);
/* Writes all touched inodes as one frame, and then schedules or drops them. */
int records_commit(struct writeback *writeback);
/* Rewrites the journal if it has grown enough. Waits. */
void records_compact(struct writeback *writeback);
/* Commits, and makes the journal durable. Waits. */
int records_sync(struct writeback *writeback);

/* changes.c */
/* Begins a client's change. Finds the file, or brings it into the overlay as the tree knows it. */
int changes_begin(struct writeback *writeback, const struct writeback_name *name,
		  struct writeback_inode **inode);
/* Commits a client's change. `error` is its result so far. */
int changes_finish(struct writeback *writeback, int error);
/* Notes that the calling thread's user has changed the inode. */
void changes_note_user(struct writeback_inode *inode);
struct timespec changes_now(void);
/* A time as the backing mount will keep it, so that an mtime does not move when it is sent. */
struct timespec changes_round(const struct writeback *writeback, struct timespec time);
/* The version by which a change on the backing mount shows. Needs no lock. */
struct version changes_version(const struct writeback *writeback, const struct stat *attributes);

/* conflict.c. `number` counts the names that were taken. Needs no lock. */
void conflict_name(char name[NAME_MAX + 1], const char *text, unsigned number);

/* xattrs.c; these need no lock. */
struct xattr {
	const char *key, *value;
	int32_t length;
};

/* Returns false at the end, or at bytes that are not an xattr. */
bool xattrs_next(const struct xattrs *xattrs, size_t *offset, struct xattr *xattr);

/* data.c */
/* Needs no lock. */
void data_name(char name[FILE_NAME_SIZE], uint64_t file_id);
/* Needs no lock. */
int data_open(const struct writeback *writeback, uint64_t file_id, int flags);
/* Reads `count` bytes, with zeros past the end of the file. `fd` may be -1. Needs no lock. */
int data_read(int fd, char *buffer, size_t count, uint64_t offset);
/* Makes a file's bytes and its name durable. Waits. */
int data_sync(struct writeback *writeback, struct writeback_inode *inode);
/* Needs no lock. */
int data_remove(const struct writeback *writeback, uint64_t file_id);
bool data_has_room(const struct writeback *writeback, uint64_t count);
void data_set_stored(struct writeback *writeback, struct writeback_inode *inode, uint64_t stored);
/* Records a truncation, which the caller makes on the file. */
void data_note_size(struct writeback *writeback, struct writeback_inode *inode, uint64_t size);
/* Has a file deleted once the journal is durable. */
void data_trash(struct writeback *writeback, uint64_t file_id, uint64_t stored);
/* Waits. */
void data_empty_trash(struct writeback *writeback);

/* freeze.c */
/* Begins a change to the bytes from `offset` on, which freeze_leave() ends. Waits. */
void freeze_enter(struct writeback *writeback, struct writeback_inode *inode, uint64_t offset);
void freeze_leave(struct writeback *writeback, struct writeback_inode *inode);
/* Returns once no change to the bytes is half made, so that a snapshot can be taken. Waits. */
void freeze_await_writes(struct writeback *writeback, struct writeback_inode *inode);
/* Takes the inode's file away, for a truncation to nothing. */
void freeze_empty(struct writeback *writeback, struct writeback_inode *inode);

/* route.c */
/*
 * Takes the route to `rest` in or below a directory, or with "" to the inode itself. -EAGAIN while
 * an inode on the way is moving or astray.
 */
int route_take(struct writeback *writeback, struct writeback_inode *inode, const struct slot *slot,
	       const char *rest, bool by_sender, struct writeback_route *route);
void route_release(struct writeback_route *route);

/* schedule.c */
int schedule_start(struct writeback *writeback, round_runner *send);
/* Counts and queues an inode that has been touched, and wakes those that wait for it. */
void schedule_update(struct writeback *writeback, struct writeback_inode *inode);
/* Restarts write.delay for a client's change. */
void schedule_note_change(struct writeback *writeback, struct writeback_inode *inode);
/* Notes that nothing uses a resting inode any more, so that it may be unloaded. */
void schedule_note_idle(struct writeback *writeback, struct writeback_inode *inode);
/* Takes the inode out of its queue. */
void schedule_remove(struct writeback *writeback, struct writeback_inode *inode);
/* Lets an inode that has been loaded rest on, from the time at which it was `queued`. */
void schedule_restore(struct writeback *writeback, struct writeback_inode *inode, int64_t queued);
/* Has the inode, and whatever it waits for, sent without delay. */
void schedule_urge(struct writeback *writeback, struct writeback_inode *inode);
/* Tries a refused inode again. */
void schedule_retry(struct writeback *writeback, struct writeback_inode *inode);
/* Has the timer look at its queues and the trash by this time. */
void schedule_wake_timer(struct writeback *writeback, int64_t due);
/* Whether the inode has been unsent for so long that it goes even while it is being written. */
bool schedule_is_overdue(const struct writeback *writeback, const struct writeback_inode *inode);
/* The inode at the end of the chain of those that `inode` waits for, or `inode` itself. */
struct writeback_inode *schedule_last_blocker(struct writeback_inode *inode);

/* discard.c */
/* Gives up an inode whose bytes a power cut has lost, and the removal of what it replaced. */
void discard_torn(struct writeback *writeback, struct writeback_inode *inode);

/* Removes the files that no inode names. The journal must be durable. */
int orphans_remove(struct writeback *writeback);
