/*
 * The operations that the kernel asks of a tree. All are safe on any thread, take the tree lock
 * themselves, and may wait for the backing mount unless they say otherwise. They return the errors
 * of backing.h, and -ESTALE for a node whose name now leads elsewhere and must be looked up again.
 * Like the kernel, the caller makes one change at a time to a directory's names, and does not let
 * changes to the same bytes overlap.
 */
#pragma once

#include <larder/store/copy.h>
#include <larder/tree/tree.h>

/*
 * A file as the kernel knows it. A regular file that is changed from outside goes on as a new node,
 * and its open handles stay with the old one; see tree.h.
 */
struct node;
/* An open file, and an open directory. */
struct handle;
struct listing;

/*
 * Invalidates what the kernel has cached. The callbacks run on any thread with the tree lock held,
 * and must not block.
 */
struct tree_watcher {
	void *context;
	void (*node_changed)(void *context, uint64_t nodeid);
	void (*name_changed)(void *context, uint64_t parent, const char *name);
	/*
	 * Optional. Asks the kernel to forget a node that is not in use. Returns false if the
	 * request cannot be queued now.
	 */
	bool (*node_unwanted)(void *context, uint64_t nodeid);
};

/* Replaces the tree's one watcher. NULL removes it. Does not wait. */
void tree_watch(struct tree *tree, const struct tree_watcher *watcher);
/* The backing mount's space. Waits only a moment, and then gives the last answer. */
void tree_statfs(struct tree *tree, struct statvfs *space);

/*
 * Nodeids. The kernel knows each node by one until it has forgotten every lookup. No function in
 * this group waits for the backing mount.
 */

#define TREE_ROOT_NODEID 1

/* The node of a nodeid that is known to be a directory's. Takes no reference. */
struct node *tree_directory(struct tree *tree, uint64_t nodeid);
/*
 * The node of any nodeid, with a reference. NULL if its record cannot be read, in which case the
 * kernel must look the name up again.
 */
struct node *tree_hold(struct tree *tree, uint64_t nodeid);
/* Gives up the reference from tree_hold(). */
void node_release(struct node *node);
/* Takes back lookups that the kernel has forgotten, or never received. */
void tree_forget(struct tree *tree, uint64_t nodeid, uint64_t lookups);
/* Unloads nodes if too many are in RAM. Call it after each reply, when no client waits. */
void tree_tidy(struct tree *tree);

struct node_info {
	uint64_t nodeid; /* 0 for a name that is absent */
	struct stat attributes;
	/* For how many more nanoseconds the attributes and the name hold; possibly FOREVER. */
	int64_t attributes_life, name_life;
};

/* Names. Each node that these give out counts as one lookup. */

int node_lookup(struct node *parent, const char *name, struct node_info *info);
int node_make(struct node *parent, const char *name, const struct backing_creation *what,
	      struct node_info *info);
int node_link(struct node *node, struct node *parent, const char *name, struct node_info *info);

int node_remove(struct node *parent, const char *name, bool directory);
int node_rename(struct node *parent, const char *name, struct node *new_parent,
		const char *new_name, unsigned flags);

/* Attributes. `handle` may be NULL. */

int node_getattr(struct node *node, struct handle *handle, struct node_info *info);
int node_setattr(struct node *node, struct handle *handle, const struct stat *values,
		 unsigned which, struct node_info *info);
int node_access(struct node *node, int mode);
/* The caller frees `*text`. */
int node_readlink(struct node *node, char **text);
/* How much of a regular file is cached. -ENODATA for other nodes. Does not wait. */
int node_state(struct node *node, enum copy_state *state);

/*
 * 1 if a regular file is pinned, or will be by its first open, and 0 if not. -ENODATA for other
 * nodes. Does not wait.
 */
int node_is_pinned(struct node *node);
/* How often a regular file has been opened for reading. -ENODATA for other nodes. Does not wait. */
int node_accesses(struct node *node, uint64_t *count);
/* The id of the node's file, which clients see as its inode number. Takes no lock. */
uint64_t node_id(const struct node *node);
/* The path in the mount of a file that has been opened, for the caller to free. Does not wait. */
int tree_path_of(struct tree *tree, uint64_t id, char **path);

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
	uint64_t size;
	uint64_t serial; /* as in struct copy_status */
};

int node_open(struct node *node, struct opening *opening);
int node_create(struct node *parent, const char *name, const struct backing_creation *what,
		struct opening *opening, struct node_info *info);
void handle_close(struct handle *handle);

/*
 * Returns fewer than `count` bytes only at the end of the file. -ESTALE if the file was changed
 * from outside and the bytes of the handle's version cannot be had.
 */
ssize_t handle_read(struct handle *handle, void *buffer, size_t count, uint64_t offset);
/* A descriptor on the complete copy's file, for the caller to close. */
int handle_open_copy(struct handle *handle);

ssize_t handle_write(struct handle *handle, const void *bytes, size_t count, uint64_t offset,
		     bool append);
int handle_fallocate(struct handle *handle, int mode, uint64_t offset, uint64_t count);
/* Reports the late errors of this handle's writes. */
int handle_flush(struct handle *handle);
/* `handle` is NULL for a directory. */
int node_sync(struct node *node, struct handle *handle, bool data_only);

/* Open directories; one thread at a time each */

/* Does not wait: the directory is listed by the first listing_read(). */
int listing_open(struct node *directory, struct listing **listing);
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
 * Passes entries to `fill`, from `offset` on. Offset 0 takes a new snapshot of the directory. With
 * `with_nodes`, entries whose attributes are fresh come with their nodes, and count as lookups.
 */
int listing_read(struct listing *listing, uint64_t offset, bool with_nodes, listing_filler *fill,
		 void *context);
