/*
 * The operations on a tree. All are safe on any thread, and may wait for the backing mount unless
 * they say otherwise. They return the errors of backing.h, and -ESTALE for a node whose name now
 * leads elsewhere: look it up again.
 *
 * Like the kernel, the caller makes one change at a time to a directory's names, and does not let
 * changes to the same bytes overlap.
 */
#pragma once

#include <larder/store/copy.h>
#include <larder/tree/tree.h>

/* A file as the kernel knows it. One that is changed from outside goes on as a new node. */
struct node;
/* An open file, and an open directory. */
struct handle;
struct listing;

/* Tells the kernel that what it has cached is wrong. Called on any thread, and must not block. */
struct tree_watcher {
	void *context;
	void (*node_changed)(void *context, uint64_t number);
	void (*name_changed)(void *context, uint64_t parent, const char *name);
	/* Optional. Asks it to forget the node unless that is in use. False if it is too busy. */
	bool (*node_unwanted)(void *context, uint64_t number);
};

/* NULL ends the watch. Does not wait. */
void tree_watch(struct tree *tree, const struct tree_watcher *watcher);
/* Waits only a moment, and gives the last answer if there is no new one. */
void tree_statfs(struct tree *tree, struct statvfs *space);

/* The kernel knows each node by a number, until it has forgotten every lookup. None of these waits.
 */

#define TREE_ROOT_NUMBER 1

/* For a number that is known to be a directory's. */
struct node *tree_directory(struct tree *tree, uint64_t number);
/* For any, until node_release(). NULL if its record cannot be read: look it up again. */
struct node *tree_hold(struct tree *tree, uint64_t number);
void node_release(struct node *node);
void tree_forget(struct tree *tree, uint64_t number, uint64_t lookups);
/* Work that keeps memory bounded. Call it after each reply, when no client waits for it. */
void tree_tidy(struct tree *tree);

struct node_info {
	uint64_t number; /* 0 for a name that is absent */
	struct stat attributes;
	/* For how many more nanoseconds these hold; possibly FOREVER. */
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
/* -ENODATA unless it is a regular file. Does not wait. */
int node_state(struct node *node, enum copy_state *state);

/* How often it has been opened for reading, and its id. Neither waits. */
int node_accesses(struct node *node, uint64_t *count);
uint64_t node_id(const struct node *node);
/* The path in the mount of a file that has been opened, for the caller to free. Does not wait. */
int tree_path_of(struct tree *tree, uint64_t id, char **path);

/* Both return the length of a buffer that the caller frees. Each name ends in a NUL. */
ssize_t node_listxattr(struct node *node, char **names);
ssize_t node_getxattr(struct node *node, const char *name, char **value);
/* A NULL value removes it. */
int node_setxattr(struct node *node, const char *name, const void *value, size_t size, int flags);

/* Open files */

struct opening {
	int flags;
	uint32_t thread, parent; /* the client, and the process that started it */
	uid_t user;

	/* Results. */
	struct handle *handle;
	bool pages_valid;	 /* what the kernel has kept of the file's bytes */
	bool attributes_changed; /* the kernel must ask for them again before it reads */
	bool hit;
	uint64_t size;
	uint64_t serial; /* as in struct copy_status */
};

int node_open(struct node *node, struct opening *opening);
int node_create(struct node *parent, const char *name, const struct backing_creation *what,
		struct opening *opening, struct node_info *info);
void handle_close(struct handle *handle);

/* Short only at the end of the file. */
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

/* Neither waits. */
int listing_open(struct node *directory, struct listing **listing);
void listing_close(struct listing *listing);

/*
 * Returns false if the entry did not fit. Without a node, only st_ino and the type are set in
 * `info`. It must not block or call into the tree.
 */
typedef bool listing_filler(void *context, const char *name, const struct node_info *info,
			    uint64_t next_offset);

/* Offset 0 lists the directory anew. `with_nodes` gives those whose attributes are at hand. */
int listing_read(struct listing *listing, uint64_t offset, bool with_nodes, listing_filler *fill,
		 void *context);
