/*
 * The filesystem as its clients see it: names, attributes and open files, and when each is fresh.
 * The operations on it are in nodes.h. Safe on any thread.
 */
#pragma once

#include <stdbool.h>

#include <larder/backing/backing.h>
#include <larder/base/latency.h>
#include <larder/config/config.h>
#include <larder/store/store.h>
#include <larder/tier/tier.h>

struct tree;

/* `backing`, `store` and `tier` must outlive the tree. `tier` may be NULL. */
int tree_create(struct backing *backing, struct store *store, struct tier *tier,
		const struct config *config, bool read_only, struct tree **tree);
/* Closes whatever is still open. No operation may be running. */
void tree_destroy(struct tree *tree);

/* Takes a new ttl, offline rule, limit on names and way of prefetching. */
void tree_configure(struct tree *tree, const struct config *config);

/* How long opens for reading and reads have taken, indexed by whether the open was a hit. */
struct tree_latencies {
	struct latency opens[2], reads[2];
};

const struct tree_latencies *tree_latencies(const struct tree *tree);
