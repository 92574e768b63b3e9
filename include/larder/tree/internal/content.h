/* Contents: the tie between a regular file, its copy in the store, and its handles. */
#pragma once

#include "descriptor.h"
#include "tier_source.h"

/* A writer that has been idle for this long may have been overtaken from outside. */
#define IDLE_WRITER SECOND

/* What a content's handles read. tree.h says when the mode changes. */
enum content_mode {
	CONTENT_VERSION, /* the version that they opened */
	CONTENT_GROWING, /* that version, and what has been appended to it since */
	CONTENT_FROZEN,	 /* what the copy has; the file has been rewritten, and is not checked again
			  */
	CONTENT_LIVE,	 /* whatever the descriptor gives; nothing is kept. This mode is final. */
};

/* A regular file while it is open, being changed or being fetched. It holds its node. */
struct content {
	struct node *node; /* constant */
	struct copy *copy; /* constant */
	struct copy_source source;
	atomic_uint holds; /* may be raised without the lock, but not lowered */
	struct list handles;
	uint64_t pages_serial;	      /* of the copy from which the kernel got its pages */
	const struct handle *opening; /* a handle whose open has not returned yet */
	struct descriptor reader;     /* shared by all fetches */
	int64_t last_write;	      /* by clock_wall() */
	bool unconfirmed; /* fetched in parts, and not revalidated by a new open since */
	bool edit_begun;  /* one of the changes that are under way is to the bytes */
	bool appended;	  /* we have appended, perhaps behind another machine's lines */
	_Atomic enum content_mode mode; /* may be read without the lock */
	int64_t since;			/* when the content was made */
	int64_t followed;		/* when a stale node's file was last checked, or 0 */
	bool following;			/* that check is under way */
	atomic_bool outgrew_kernel; /* a read found the file longer than the kernel has been told */
	atomic_bool read_to_end;    /* a read has met the end of the file; needs no lock */
	struct list passthrough_link; /* in tree->passed_through, if the kernel has the copy */
	struct list retired_link;     /* in tree->retired */
	struct tier_source tier;
	struct hit_terms hit_terms; /* of the last open */

	/* Write-back; see pending.h. The two pointers may be compared with NULL without the lock.
	 */
	struct writeback_inode *_Atomic pending; /* has the file's bytes, and takes its changes */
	struct writeback_inode *_Atomic sent; /* has the bytes while the copy is filled from it */
	unsigned pending_uses;		      /* reads of either that are under way */
	bool switching;			      /* becoming pending, or being handed over */
};

/* Holds the node's content, making it if need be. -ESTALE if a detached node has none. */
int content_get(struct node *node, struct content **content);
/*
 * As content_get(), for a node without a content. A detached node gets the copy `serial` if that is
 * not 0. Takes `pending`, which is attached or NULL.
 */
int content_revive(struct node *node, uint64_t serial, struct writeback_inode *pending,
		   struct content **content);
/* Gives up a hold. The last one closes the copy. Accepts NULL. */
void content_put(struct content *content);
/*
 * Reads from the backing mount, as copy_source.read does. If the file has changed from outside, the
 * node is retired, the content goes live, and this one read fails with -ESTALE. Waits.
 */
int content_read(struct content *content, uint64_t offset, size_t count, struct backing_data *data);
/*
 * Does lseek() with SEEK_DATA or SEEK_HOLE on the backing file. Returns -ENODATA unless the file
 * still has the node's version afterwards. Waits.
 */
int64_t content_seek(struct content *content, uint64_t offset, int whence);
/*
 * Throws the copy's bytes away, and has the handles read from the descriptor from now on, up to the
 * size in the node's record. Call it again whenever that size or the bytes have changed.
 * The kernel's pages stay until the next stat: an invalidation now would make the kernel take a
 * short read that is under way for zeros, and not for the end of the file.
 */
void content_go_live(struct content *content);
/* Whether a handle can read (`access` is O_RDONLY) or write (O_WRONLY). */
bool content_has_handle(const struct content *content, int access);
/*
 * Gives the node's copy the version `found`, which our own changes led to. The bytes are thrown
 * away if the size or mtime shows that someone else has written too.
 */
void content_restamp(struct node *node, const struct stat *found);
/*
 * Chooses the copy's partition by path and user. Call this once the file has its name, and before
 * any of it is cached.
 */
void content_assign_partition(const struct content *content, uid_t user);
