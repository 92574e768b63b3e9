/*
 * What an administrator asks of files and whole directories. Orders work on the tree itself, so
 * they need no write access and count as no access. Safe on any thread.
 */
#pragma once

#include <larder/store/pins.h>
#include <larder/tree/tree.h>

struct node;

#define ORDER_MAX_FILES ((size_t)1 << 25)

enum order_kind {
	ORDER_WARM,
	ORDER_PIN,
	ORDER_UNPIN,
	ORDER_EVICT,
	ORDER_REFRESH,
	ORDER_STATUS,
};

struct order_amount {
	uint64_t files, bytes;
};

struct order {
	enum order_kind kind;
	/* From the mount's root, each ending in a NUL. Symlinks in them are followed. */
	const char *paths;
	size_t paths_size;
	const char *mountpoint; /* an absolute symlink leads into the tree if it starts with this */

	void *context;
	/*
	 * Called several times a second, on the caller's thread. With a `total` of 0, `done` counts
	 * files; otherwise both are bytes to fetch. A negative errno ends the order.
	 */
	int (*progress)(void *context, uint64_t done, uint64_t total);
	/* A path that failed; the order goes on. Called on any thread, one at a time. Must not
	 * block. */
	void (*failed)(void *context, const char *path, const char *reason);

	/* Results. */
	struct order_amount found;
	struct order_amount cached; /* beforehand: complete files, and the bytes of all */
	struct order_amount done;   /* fetched, unpinned or evicted */
	uint64_t pinned;	    /* files that were, or that still are after an unpin */
	uint64_t left_out;	    /* files that the settings keep out of the cache */
	uint64_t failures;
	struct pin_room room; /* of a warm or a pin */
};

/*
 * Waits until it is done. -ENOSPC if a pin does not fit, and -E2BIG past ORDER_MAX_FILES; nothing
 * has changed then.
 */
int order_run(struct tree *tree, struct order *order);

/* Whether a regular file is pinned, or will be by its first open; -ENODATA for others. */
int order_is_pinned(struct node *node);
