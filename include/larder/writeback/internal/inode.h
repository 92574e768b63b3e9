/*
 * The overlay's objects. An inode is a file, directory or symlink. A slot is one name in one
 * directory. A dentry ties an inode to the slot that it has here and to the slot that it has on the
 * backing mount, so the two say what is to be done:
 *
 *   local   remote
 *   A       none     make it
 *   A       B        rename it
 *   none    B        remove it
 *   A       A        nothing: the dentry is settled
 *
 * Invariants:
 * - A directory has at most one dentry. Only an inode that is HELD has several.
 * - The directory of a local slot has a local slot, and that of a remote slot or an aim has a
 *   remote slot, up to the root. So a directory is in the overlay while anything below it is.
 * - An inode with no remote slot is a directory or is HELD.
 *
 * Every function here needs the module's lock.
 */
#pragma once

#include <larder/backing/user.h>
#include <larder/base/edits.h>
#include <larder/base/list.h>
#include <larder/base/table.h>
#include <larder/writeback/overlay.h>

#define ROOT_ID	     1
#define MAX_DENTRIES 32

enum side {
	LOCAL,
	REMOTE,
	AIM, /* where a send that has begun is putting the file, and may have put it */
	SIDES
};

struct slot {
	struct table_link link;
	struct list directory_link, unsettled_link;
	struct writeback_inode *directory;
	struct dentry *dentries[SIDES];
	char text[];
};

struct dentry {
	struct list link;
	struct writeback_inode *inode;
	struct slot *slots[SIDES];
	bool staged; /* the temporary file is complete, and has the version inode->base */
};

/* These values are in the journal. */
enum inode_flag {
	HELD = 1 << 0,	   /* the overlay has all of its bytes, or its link text */
	HAS_FILE = 1 << 1, /* a file in pending/ has been made for those bytes */
	MADE = 1 << 2,	   /* it was made here */
	FSYNCED = 1 << 3,  /* a client has synced its bytes since it was last emptied */
	UPDATING = 1 << 4, /* a send has begun to write the file in place */
	OPENING = 1 << 5,  /* a directory that must be made writable before its entries change */
	DISCARDED = 1 << 6,
	PARTIAL = 1 << 7,     /* the backing mount may have only a part of an update */
	FILE_SYNCED = 1 << 8, /* the name of its file in pending/ is durable */
	REWRITING = 1 << 9,   /* it was emptied, and has not been closed, synced or sent since */
};

/* What is to be sent beside names: the BACKING_SET flags, of which the size stands for the bytes.
 */
enum {
	DIRTY_BYTES = BACKING_SET_SIZE,
	DIRTY_OWNER = BACKING_SET_UID | BACKING_SET_GID,
	DIRTY_TIMES = BACKING_SET_ATIME | BACKING_SET_MTIME,
	DIRTY_XATTRS = 1 << 8,
	DIRTY_SYNC = 1 << 9, /* the backing mount is to make the file durable */
};

enum stage {
	IDLE,
	RESTING, /* for write.delay */
	WRITING, /* held back while it is open for writing */
	READY,
	BLOCKED, /* by another inode */
	SENDING,
	RETRYING,
	REFUSED,
};

struct directory {
	struct list slots;
	struct list unsettled; /* the slots that are not settled, oldest first */
	size_t local_count;    /* names that it has here, loaded or not */
	struct list ready;     /* inodes that are to be sent from this directory */
	struct list turn_link; /* in writeback->turns while one of those may start */
	unsigned senders;
	uint64_t awaited; /* the last change that a sync of its attributes waits for, or 0 */
	/* Its entries that are not among the slots; see spill.h. */
	struct {
		struct list link;
		uint32_t first, last; /* cells */
		uint32_t count, unsettled;
	} unloaded;
};

/* Packed as backing_load_xattrs() packs them, but a length of -1 means that it was removed. */
struct xattrs {
	char *bytes;
	size_t length;
};

/* The bytes that an interrupted update was sending, kept after the file has been changed. */
struct superseded {
	uint64_t file_id, size, cut;
};

struct writeback_inode {
	/* In the journal. */
	uint64_t id, file_id;	/* the second names the file with the bytes */
	struct stat attributes; /* as shown; without HELD, the version is the tree's */
	struct version base;	/* on the backing mount; a ctime of 0 is unknown */
	uint64_t base_digest;	/* of the bytes there if their mtime was racy, or 0 */
	uint64_t update_digest; /* of the bytes that the UPDATING send writes, or 0 */
	uint64_t undo_id;	/* names a file with the bytes that it overwrites, or is 0 */
	unsigned flags;
	unsigned dirty;	 /* to be sent */
	unsigned chosen; /* set by a client, and so to be sent with each new upload */
	mode_t creation_mode;
	struct backing_owner owner;
	struct backing_user *user; /* in whose name to send; NULL for the daemon */
	struct edits edits;	   /* since `base` */
	/* Changes to what the UPDATING send reads, where no copy was kept. A cut of 0 is none. */
	struct edits unsure;
	struct superseded *superseded;
	char *link_text;
	struct xattrs xattrs;
	struct list dentries;

	struct table_link link;	     /* in writeback->inodes, while `listed` */
	struct list all_link;	     /* in writeback->all, while `listed` */
	struct list touched_link;    /* in writeback->touched */
	struct directory *directory; /* NULL unless it is one */
	unsigned references, users; /* one reference is for being `listed`, and one for each user */
	unsigned routes, sender_routes, writes; /* that are under way */
	bool listed, logged;
	bool moving;	    /* a sender is renaming it, so no route may lead through it */
	bool writing;	    /* it is open for writing */
	bool wants_to_move; /* a sender waits for the routes through it to end */
	bool kept;	    /* it has been sent, and stays because its writer cannot go through */
	bool paused;	    /* new changes to its bytes wait */
	bool sync_failed;   /* a sender has met an error that the next fsync must report */
	bool recovered;	    /* its file may have writes that the journal does not know */
	uint64_t stored;    /* about how many bytes its file takes */
	struct stat *found; /* what the backing mount last said of `base`, or NULL */

	/* What has changed since the present send read the inode. */
	unsigned redirtied;
	bool renamed;
	struct edits newer;

	/* schedule.c */
	enum stage stage;
	struct list queue_link, waiters;
	struct list idle_link;	       /* in writeback->idle */
	struct writeback_inode *queue; /* the blocker, or the directory in whose queue it is */
	uint64_t since;		       /* the number of its oldest unsent change, or 0 */
	int64_t first_changed, queued; /* by clock_monotonic() */
	uint64_t counted_bytes;
	int error;
	unsigned failures;
	bool counted, urgent;
	bool steps_aside; /* it is to take a name of its own, to break a cycle of renames */
	bool shifted;	  /* one of its slots has changed since the last commit */
};

/* Makes an inode with no names, which is listed and touched. With an `id` of 0 it gets a new one.
 */
struct writeback_inode *inode_new(struct writeback *writeback, uint64_t id,
				  const struct stat *attributes);
struct writeback_inode *inode_find(const struct writeback *writeback, uint64_t id);
struct writeback_inode *inode_get(struct writeback_inode *inode);
/* Accepts NULL. */
void inode_put(struct writeback *writeback, struct writeback_inode *inode);
/* Has the next commit write the inode to the journal, and schedule it or drop it. */
void inode_touch(struct writeback *writeback, struct writeback_inode *inode);
/* Touches the inode for a client's change, which leaves `dirty` to be sent. */
void inode_change(struct writeback *writeback, struct writeback_inode *inode, unsigned dirty);
/* Ends the doubt about whose the bytes on the backing mount are. */
void inode_end_update(struct writeback *writeback, struct writeback_inode *inode);
/* Takes an inode that has no dentries out of the overlay. */
void inode_unlist(struct writeback *writeback, struct writeback_inode *inode);
/* The first dentry that has a slot on this side, or NULL. */
struct dentry *inode_dentry(const struct writeback_inode *inode, enum side side);
struct slot *inode_slot(const struct writeback_inode *inode, enum side side);
/* The directory of inode_slot(), or NULL. */
struct writeback_inode *inode_parent(const struct writeback_inode *inode, enum side side);
size_t inode_count_dentries(const struct writeback_inode *inode);
bool inode_is_remote(const struct writeback_inode *inode);
bool inode_is_settled(const struct writeback_inode *inode);
/* Whether anything of the inode is still to be sent. */
bool inode_has_work(const struct writeback_inode *inode);
/* Whether users see it as pending. A file that another replaces is a part of that change. */
bool inode_is_reported(const struct writeback_inode *inode);
/* Whether the inode's own attributes are shown, rather than those on the backing mount. */
bool inode_is_shown(const struct writeback_inode *inode);
/* Whether a send was cut short while it renamed the inode, so that its place is not known. */
bool inode_is_astray(const struct writeback_inode *inode);

/* Whether the overlay has no entry in the directory, on any side. */
bool directory_is_empty(const struct directory *directory);

struct dentry *dentry_new(struct writeback_inode *inode);
/*
 * Gives the dentry a slot that is free on this side, or with NULL takes its slot away. Slots and
 * dentries that fall out of use are freed by the next commit.
 */
void dentry_set(struct writeback *writeback, struct dentry *dentry, enum side side,
		struct slot *slot);
/* Takes the local and the remote slot away, so that the backing mount's state shows. */
void dentry_forget(struct writeback *writeback, struct dentry *dentry);
bool dentry_is_settled(const struct dentry *dentry);
/* Whether the file has a passing name on the backing mount, to break a cycle of renames. */
bool dentry_stands_aside(const struct dentry *dentry);
/* Frees the inode's dentries that have no slot. */
void dentries_trim(struct writeback_inode *inode);
