/*
 * The filesystem's operations, one for each request of the kernel.
 *
 * An operation works on the nodes, names and handles of a tree (tree.h), and makes the calls on the
 * backing mount. The module's own objects are the listing, which is an open directory, the pass
 * that a listing reads from, and the poller (poller.h).
 *
 * Invariants:
 * - A change reaches the backing mount, or under write-back the journal, before it is recorded in
 *   the tree or acknowledged.
 * - Each change is bracketed by change_begin() and change_end(), so that the tree takes the new
 *   version for ours and keeps the copy.
 * - A node that is given out in a struct node_info counts as one lookup by the kernel.
 * - The tree calls nothing in this module.
 *
 * All operations are safe on any thread, take the tree lock themselves, and may wait for the
 * backing mount unless they say otherwise. They return the errors of backing.h, and -ESTALE for a
 * node whose name now leads elsewhere and must be looked up again. Like the kernel, the caller
 * makes one change at a time to a directory's names, and does not let changes to the same bytes
 * overlap.
 */
#pragma once

#include <larder/tree/miss.h>
#include <larder/tree/nodes.h>

struct listing;
struct writeback;

/*
 * Lays write-back's pending changes over the backing mount, unless `writeback` is NULL. Call this
 * before the tree is used, and stop the senders before it is destroyed.
 */
void ops_use_writeback(struct tree *tree, struct writeback *writeback);
/* Closes the files and directories that are still open. Call this before tree_destroy(). */
void ops_close_all(struct tree *tree);

/* Names. Each node that these give out counts as one lookup. */

/* `client` may be NULL, and then the tree's observer is not told. */
int node_lookup(struct node *parent, const char *name, const struct tree_client *client,
		struct node_info *info);
int node_make(struct node *parent, const char *name, const struct backing_creation *what,
	      struct node_info *info);
int node_link(struct node *node, struct node *parent, const char *name, struct node_info *info);

int node_remove(struct node *parent, const char *name, bool directory);
int node_rename(struct node *parent, const char *name, struct node *new_parent,
		const char *new_name, unsigned flags);

/* File handles, which carry a nodeid past the life of the kernel's inode */

/* Notes that an NFS server uses the mount. Does not wait. */
void export_begin(struct tree *tree);
/* Looks up the file of a handle, as one lookup. `nodeid` may be any number. */
int export_lookup(struct tree *tree, uint64_t nodeid, struct node_info *info);
/* Looks up a directory's parent, as one lookup. Does not wait. */
int export_lookup_parent(struct node *directory, struct node_info *info);
/*
 * Makes a nodeid that the kernel holds lead to its file again, after the file has gone on as a new
 * node or lost the name that it was found by.
 */
int export_reconnect(struct tree *tree, uint64_t nodeid);
/*
 * Notes that a client thread gets ESTALE for a nodeid. Returns whether export_reconnect() might
 * help. Does not wait.
 */
bool export_note_refusal(struct tree *tree, uint64_t nodeid, uint32_t thread);
/* Whether this thread was the last in export_note_refusal() for the node. Does not wait. */
bool export_was_refused(struct tree *tree, uint64_t nodeid, uint32_t thread);

/* Attributes. `handle` may be NULL. */

int node_getattr(struct node *node, struct handle *handle, struct node_info *info);
int node_setattr(struct node *node, struct handle *handle, const struct stat *values,
		 unsigned which, struct node_info *info);
/* Whether the mode that was last seen has a set-id bit. Does not wait. */
bool node_has_set_id(struct node *node);
/* Does not wait. */
bool node_is_open_for_writing(struct node *node);
int node_access(struct node *node, int mode);
/* The caller frees `*text`. */
int node_readlink(struct node *node, char **text);
/* How much of a regular file is cached. -ENODATA for other nodes. Does not wait. */
int node_state(struct node *node, enum copy_state *state);

/* How often a regular file has been opened for reading. -ENODATA for other nodes. Does not wait. */
int node_accesses(struct node *node, uint64_t *count);

/* Returns the length of `*names`, which the caller frees. Each name ends in a NUL. */
ssize_t node_listxattr(struct node *node, char **names);
/* Returns the length of `*value`, which the caller frees. */
ssize_t node_getxattr(struct node *node, const char *name, char **value);
/* A NULL `value` removes the xattr. */
int node_setxattr(struct node *node, const char *name, const void *value, size_t size, int flags);

/* Open files */

struct opening {
	int flags;		 /* as for open() */
	uint32_t thread, parent; /* the client, and the process that started it */
	uid_t user;

	/* Results. */
	struct handle *handle;
	bool pages_valid;	 /* the kernel may keep its cached pages of the file */
	bool attributes_changed; /* the kernel must get the attributes before it reads */
	bool hit;		 /* the copy was complete */
	enum miss_reason miss;	 /* MISS_NONE unless the open counts as a miss */
	uint64_t size;
	uint64_t serial; /* as in struct copy_status */
};

int node_open(struct node *node, struct opening *opening);
int node_create(struct node *parent, const char *name, const struct backing_creation *what,
		struct opening *opening, struct node_info *info);
void handle_close(struct handle *handle);

/*
 * Returns fewer than `count` bytes only at the end of the file. -ESTALE if the file was changed
 * from outside while larder had no descriptor on it, and the bytes are not cached.
 */
ssize_t handle_read(struct handle *handle, void *buffer, size_t count, uint64_t offset);
/*
 * Returns the offset that lseek() finds with SEEK_DATA or SEEK_HOLE, or -ENXIO. Where holes cannot
 * be told for certain, all of the file is data.
 */
int64_t handle_seek(struct handle *handle, uint64_t offset, int whence);
/* Whether the handle reads straight from the backing file, which has changed. Takes no lock. */
bool handle_is_live(const struct handle *handle);
/* Whether a read has found the file longer than at the last node_getattr(). Takes no lock. */
bool handle_has_outgrown_kernel(const struct handle *handle);
/* A descriptor on the complete copy's file, for the caller to close. */
int handle_open_copy(struct handle *handle);

/* The node lasts as long as the handle. Takes no lock. */
struct node *handle_node(const struct handle *handle);

ssize_t handle_write(struct handle *handle, const void *bytes, size_t count, uint64_t offset,
		     bool append);
int handle_fallocate(struct handle *handle, int mode, uint64_t offset, uint64_t count);
/* Reports the late errors of this handle's writes. */
int handle_flush(struct handle *handle);
/* `handle` is NULL for a directory. */
int node_sync(struct node *node, struct handle *handle, bool data_only);

/* Open directories; one thread at a time each */

/* What the kernel is to do with the listing that it caches for a directory. */
struct listing_caching {
	bool use;  /* this open reads from that cache, and fills it */
	bool keep; /* what is in the cache stays */
};

/* Does not wait: the directory is listed by the first listing_read(). */
int listing_open(struct node *directory, const struct tree_client *client, struct listing **listing,
		 struct listing_caching *caching);
/*
 * By when listings_expire() must be called, by clock_monotonic(); possibly FOREVER. Ask after
 * listing_open() and each listing_read(). Takes no lock.
 */
int64_t listing_deadline(const struct listing *listing);
/*
 * Invalidates the expired listings that the kernel has cached for open directories. Returns by when
 * to call again. Does not wait.
 */
int64_t listings_expire(struct tree *tree);
/* Does not wait. */
void listing_close(struct listing *listing);

/*
 * Takes one entry of a listing, or returns false if the entry does not fit. For an entry without a
 * node, `info` has only st_ino and the type. Runs with the tree lock held, so it must not block or
 * call into the tree.
 */
typedef bool listing_filler(void *context, const char *name, const struct node_info *info,
			    uint64_t next_offset);

/*
 * Passes entries to `fill`, from `offset` on. Offset 0 takes a new snapshot of the directory, and
 * any other may come from another listing, even of an earlier mount. With `with_nodes`, entries
 * whose attributes are fresh come with their nodes, and count as lookups.
 */
int listing_read(struct listing *listing, uint64_t offset, bool with_nodes, listing_filler *fill,
		 void *context);
