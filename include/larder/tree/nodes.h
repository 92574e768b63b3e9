/*
 * How the kernel refers to a tree's nodes, and hears that they have changed. These functions are
 * safe on any thread, and take the tree lock themselves. The operations on nodes are in ops.h.
 */
#pragma once

#include <larder/store/copy.h>
#include <larder/tree/tree.h>

/*
 * A file as the kernel knows it. A regular file that is changed from outside goes on as a new node,
 * and its open handles stay with the old one; see tree.h.
 */
struct node;
/* One client's open of a regular file. */
struct handle;

/* The thread behind a request, and the process that started its process. Either may be 0. */
struct tree_client {
	uint32_t thread, parent;
};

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
/* Does not wait. */
struct backing *tree_backing(const struct tree *tree);
/* The backing mount's space. Waits only a moment, and then gives the last answer. */
void tree_statfs(struct tree *tree, struct statvfs *space);

/*
 * Nodeids. The kernel knows each node by one until it has forgotten every lookup. No function in
 * this group waits for the backing mount.
 */

#define TREE_ROOT_NODEID 1

/*
 * The node of a directory that the kernel holds, or a stale one if its record has been lost. Takes
 * no reference.
 */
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
	uint32_t generation;
	bool superseded; /* the file has gone on as another node, and this one is not open */
	struct stat attributes;
	/* For how many more nanoseconds the attributes and the name hold; possibly FOREVER. */
	int64_t attributes_life, name_life;
	bool link_outdated; /* the kernel must drop a symlink's text before it takes the name */
	bool is_alias;	    /* the file was looked up by another spelling of its name */
};

/*
 * 1 if a regular file is pinned, or will be by its first open, and 0 if not. -ENODATA for other
 * nodes. Does not wait.
 */
int node_is_pinned(struct node *node);
/* The id of the node's file, which clients see as its inode number. Takes no lock. */
uint64_t node_id(const struct node *node);
/* The path in the mount of a file that has been opened, for the caller to free. Does not wait. */
int tree_path_of(struct tree *tree, uint64_t id, char **path);
