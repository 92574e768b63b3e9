/* Contents: the tie between a regular file, its copy in the store, and its handles. */
#pragma once

#include "descriptor.h"
#include "tier_source.h"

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
	bool unconfirmed;  /* fetched in parts, and not revalidated by a new open since */
	atomic_bool stale; /* the parts may be of two versions, so reads fail with ESTALE */
	struct tier_source tier;
};

/* Holds the node's content, making it if need be. -ESTALE if a detached node has none. */
int content_get(struct node *node, struct content **content);
/* Gives up a hold. The last one closes the copy. Accepts NULL. */
void content_put(struct content *content);
/*
 * Reads from the backing mount, as copy_source.read does. If the file has changed from outside, the
 * node is retired, and the read fails with -ESTALE unless its bytes are still right. Waits.
 */
int content_read(struct content *content, uint64_t offset, size_t count, struct backing_data *data);
/* Fails all further reads with -ESTALE, because the bytes may be of two versions. */
void content_mark_stale(struct content *content);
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
