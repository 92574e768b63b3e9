/*
 * Deferring changes under write-back. Each function needs the tree lock, and waits unless it says
 * otherwise. One that returns WRITEBACK_THROUGH has changed nothing, and leaves the change to its
 * caller. All do that at once without write-back.
 */
#pragma once

#include <larder/ops/ops.h>
#include <larder/tree/internal/handle.h>
#include <larder/tree/internal/pending.h>

/* The value of `call`, a change that goes through. Meanwhile the node does not become pending. */
#define going_through(node, call)                                                                  \
	({                                                                                         \
		(node)->going_through++;                                                           \
		__auto_type went_ = (call);                                                        \
		(node)->going_through--;                                                           \
		went_;                                                                             \
	})

/* defer_names.c */

/* Whether changes to the node, or to `child` in it, are deferred at all. Does not wait. */
bool defer_applies(const struct node *node, const char *child);
/* Whether the tree knows the version that a change to the node would start from. Does not wait. */
bool defer_knows_version(const struct node *node);
/* Learns the version that earlier changes which went through have led to. */
void defer_learn_version(struct node *node);
/* The XXH3 of a small cached file whose mtime is racy or was when it was read, or else 0. */
uint64_t defer_digest(struct node *node);

#define ACL_ACCESS  "system.posix_acl_access"
#define ACL_DEFAULT "system.posix_acl_default"
bool defer_has_acl(struct node *node, const char *name);

/* Makes a name in the overlay. The caller records it in the tree without releasing the lock. */
int defer_make(struct node *parent, const char *text, const struct backing_creation *what,
	       struct stat *attributes);
int defer_link(struct node *node, struct node *parent, const char *text);

/* A name that a removal or a rename changes. */
struct deferred_name {
	struct node *parent;
	const char *text;
	struct node *node; /* what it leads to, or NULL */
	bool loses_name;   /* the node is removed or replaced, rather than moved */
	uint64_t digest;
};

/* Checks that the change to this name can be deferred. */
int defer_prepare(struct deferred_name *name);
/* Keeps a power cut from losing a synced file to a successor whose bytes were never written. */
int defer_protect(const struct node *old, const struct node *successor);
/* These two do not wait. The caller has claimed the names, and blocked the paths through them. */
int defer_remove(const struct deferred_name *name);
int defer_rename(const struct deferred_name *from, const struct deferred_name *to, bool exchange);

/* defer_files.c */

/* Checks an open of a pending file, as the backing mount would. Does not wait. */
int defer_check_open(const struct node *node, int flags);
/* Makes a regular file pending if it is small and cached, for a change that needs its bytes. */
int defer_hold(struct node *node);
ssize_t defer_write(struct handle *handle, const void *bytes, size_t count, uint64_t offset,
		    bool append);
int defer_fallocate(struct handle *handle, int mode, uint64_t offset, uint64_t count);
int defer_setattr(struct node *node, struct handle *handle, const struct stat *values,
		  unsigned which);
int defer_sync(struct node *node, struct handle *handle);
