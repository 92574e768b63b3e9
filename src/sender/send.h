/*
 * What the files of the sender module share. Every function here needs the lock of writeback,
 * and those that take a struct send release it for each call on the backing mount.
 */
#pragma once

#include <larder/writeback/internal/state.h>

/* In place of an error: what the step was planned for has changed, so it must be planned anew. */
#define REPLAN (-4097)

/* A file up to this size is told from others by its XXH3 where its version leaves a doubt. */
#define MAX_DIGESTED MIB

enum step_kind {
	STEP_NONE,
	STEP_RESOLVE, /* find out how far an interrupted step got */
	STEP_OPEN,    /* make a directory writable */
	STEP_UPDATE,  /* send bytes and attributes to a file that is there */
	STEP_PLACE,   /* make or rename the file so that it has its local name */
	STEP_ASIDE,   /* rename it to a passing name */
	STEP_REMOVE,
	STEP_RELEASE, /* hand it over to the tree */
};

struct step {
	enum step_kind kind;
	struct dentry *dentry;
	struct writeback_inode *blocker; /* with STEP_NONE: what must be sent first, or NULL */
};

/* What one write has sent. */
struct piece {
	struct range range;
	uint64_t digest;
};

struct send {
	struct piece *pieces; /* those of an update that is to be read back */
	size_t piece_count;
	bool reads_back;
	int refusal; /* of an attribute, which has not held up the names */
	struct writeback *writeback;
	struct writeback_inode *inode;
	unsigned done; /* the dirty bits that this round has sent */
	bool durable;  /* a client has synced the change, so the backing mount must too */

	bool offered;	/* to the tree */
	bool postponed; /* it changed while it was uploaded, and is to rest again */

	/* The inode as send_snapshot() found it. */
	struct stat attributes;
	unsigned dirty, chosen;
	struct edits edits;
	struct xattrs xattrs;
	uint64_t file_id;
	bool was_cut; /* its file was shortened meanwhile, so zeros were sent for its end */
	int fd;	      /* of its bytes, or -1 */
};

/* Evaluates a call on the backing mount. */
#define on_backing(send, call) released((send)->writeback, seam_fault(SEAM_PENDING) ?: (call))

static inline bool is_absent(int error)
{
	return error == -ENOENT || error == -ENOTDIR;
}

static inline bool is_to_s3fs(const struct send *send)
{
	return strcmp(backing_identity(send->writeback->backing)->type, "fuse.s3fs") == 0;
}

/* plan.c */
struct step step_choose(const struct send *send);

/* send.c */
/* Reads what is to be sent. Changes from now on count as newer. */
int send_snapshot(struct send *send);
/* Records that these dirty bits of the snapshot have arrived. */
void send_note_sent(struct send *send, unsigned sent);
/* Takes the route to `text` in a directory, or with "" to the directory. Waits for renames. */
int send_route(struct send *send, struct writeback_inode *directory, const char *text,
	       struct writeback_route *route);
/* Makes anew the directories on a route that another machine has removed. */
int send_remake_directories(struct send *send, const struct writeback_route *route);
/* Makes a change to a name durable on a local backing mount, if a client has synced it. */
void send_sync_directory(struct send *send, const char *path);
/* Has the tree look at a slot again. */
void send_notify(struct send *send, const struct slot *slot);
/* Notes that our own step is about to move the file's ctime. */
void send_forget_ctime(struct writeback_inode *inode);
/* Notes that the file on the backing mount is no longer ours, so that ours is to be made anew. */
void send_disown(struct send *send);

/* compare.c */
/* Reads attributes past the backing mount's caches, where the file can be opened. */
int compare_look(struct send *send, const char *path, struct stat *found);
bool compare_is_base(const struct writeback *writeback, const struct writeback_inode *inode,
		     const struct stat *found);
/* 1 if the file at `path` is the one that `inode` started from, or our own half-done update. */
int compare_is_ours(struct send *send, const struct writeback_inode *inode, const char *path,
		    const struct stat *found);
/* 1 if the file at `path` has the bytes or the link text of the snapshot. */
int compare_is_equal(struct send *send, const char *path, const struct stat *found);
/* The XXH3 of the snapshot's bytes, or 0 if there are too many or they cannot be read. */
uint64_t compare_digest(struct send *send);

/* undo.c */
/*
 * Saves the bytes that the snapshot overwrites in a file of `size` bytes. Returns the id of the
 * file that has them, or 0 if none is needed or can be made.
 */
uint64_t undo_save(struct send *send, const char *path, uint64_t size);
/* Reads the pieces back. 1 if the file at `path` lacks them, or has changed since `found`. */
int undo_is_overtaken(struct send *send, const char *path, const struct stat *found);

/* upload.c */
/* Brings an open file of `size` bytes up to the snapshot, by its edits. A flush must follow. */
int upload_bytes(struct send *send, struct backing_file *file, uint64_t size);
int upload_flush(struct send *send, struct backing_file *file);
/*
 * Sets the snapshot's attributes that `wanted` names on a file that has `found`. Adds those that
 * have arrived to `*sent`, and returns the first error.
 */
int upload_attributes(struct send *send, const struct backing_target *target,
		      const struct stat *found, unsigned wanted, unsigned *sent);
/* Leaves out an mtime that no client chose, if other machines could not tell it from `old`. */
unsigned upload_spare_mtime(const struct send *send, unsigned wanted, const struct version *old);

/* The steps, in update.c, place.c, remove.c and interrupted.c */
int step_open(struct send *send);
int step_update(struct send *send, struct dentry *dentry);
int step_place(struct send *send, struct dentry *dentry, struct slot *slot);
int step_aside(struct send *send, struct dentry *dentry);
int step_remove(struct send *send, struct dentry *dentry);
int step_resolve(struct send *send, struct dentry *dentry);

/* interrupted.c */
#define TEMPORARY_NAME_SIZE 32
void temporary_name(char name[TEMPORARY_NAME_SIZE], const struct writeback_inode *inode);
/* Removes a dentry's temporary file, once the journal no longer counts on it. */
int temporary_remove(struct send *send, struct dentry *dentry, const char *path);
/* Records that the dentry has reached its aim, in place of whatever was there. */
void aim_reach(struct send *send, struct dentry *dentry);
