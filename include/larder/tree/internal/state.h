/*
 * The structure of a tree, which the modules tree and ops see. The module's objects and invariants
 * are in <larder/tree/tree.h>.
 *
 * These rules hold for all headers in this directory. The tree lock guards every field, and every
 * function needs it, unless a comment says otherwise. A function that is marked "Waits" releases
 * the lock meanwhile, so anything may have changed when it returns. Times are by meta_now().
 * Functions that jobs or prefetch also call are declared in <larder/tree/locked.h>.
 */
#pragma once

#include <larder/base/list.h>
#include <larder/base/table.h>
#include <larder/store/hits.h>
#include <larder/store/pins.h>
#include <larder/tree/locked.h>

#include "miss.h"
#include "node.h"
#include "nodeid.h"
#include "reclaimer.h"

#define RETRIERS 64

/* Keeps the hit table in step with the nodes. The callbacks do not release the tree lock. */
struct hit_listener {
	/* A file that may have an entry has got a reference other than the kernel's. */
	void (*used)(struct node *node);
	/* Only the kernel still refers to a file that has an entry. */
	void (*unused)(struct node *node);
	/* The kernel has forgotten the id's node, or that node is no longer current. */
	void (*gone)(struct tree *tree, uint64_t id);
};

struct tree {
	/* Constant. */
	struct backing *backing;
	struct store *store;
	struct tier *tier;	     /* or NULL */
	struct writeback *writeback; /* or NULL */
	struct takeover *takeover;
	struct meta *meta;
	struct hit_table *hit_table;
	struct node *root;
	bool read_only, remote, stable_inodes;
	size_t max_descriptors;

	struct tree_latencies latencies; /* needs no lock */
	struct miss_counters misses;	 /* may be read without the lock */

	struct lock lock;	/* the tree lock */
	pthread_cond_t changed; /* broadcast on anything that an operation may wait for */

	/* Settings. */
	int64_t ttl;
	enum config_offline offline;
	struct config_partitions partitions;
	uint64_t max_names, max_file_size;
	struct config_rules rules;

	/* Upward calls. */
	struct tree_watcher watcher;
	struct tree_observer observer;
	struct rules_listener rules_listener;
	const struct hit_listener *hit_listener; /* or NULL */

	struct table nodes; /* the current nodes in RAM, by id */
	struct table names; /* by parent and text */
	struct nodeid_table nodeids;
	bool restoring; /* the saved nodes are being read, and must not be written */
	/* Client threads whose last open got ESTALE, hashed. They may be read without the lock. */
	_Atomic uint32_t retriers[RETRIERS];
	struct list all_nodes, claims, listings;
	struct list passes;	 /* belongs to src/ops/pass.c */
	struct list descriptors; /* those with an open file, least recently used first */
	size_t descriptor_count;
	struct list retired;	    /* the contents of nodes that were retired while in use */
	struct list passed_through; /* the contents whose copies the kernel may be reading */
	int64_t busy_unlink;	    /* when we last removed a file that may still have been open */
	int64_t overtaken;	/* when a client last came to a file just after we had removed it */
	size_t nameless;	/* how many nodes are marked `nameless` */
	bool lacks_xattrs;	/* the backing mount has refused xattrs during this mount */
	bool has_user_xattrs;	/* it has shown that it keeps those named user.* */
	struct table spellings; /* the names in some directories that ignore case */
	size_t spellings_limit; /* the count at which that index is emptied */
	unsigned spellings_epoch; /* how often it was emptied, once before its first use */
	struct reclaimer reclaimer;
	uint64_t preloaded_bytes; /* the sum over every struct tier_source */
};

/* Needs no lock. */
static inline int64_t tree_now(const struct tree *tree)
{
	return meta_now(tree->meta);
}

/* Wakes every thread that is in tree_wait(). */
void tree_signal(struct tree *tree);

/* Whether a call on the backing mount that failed with `error` is sure to have changed nothing. */
static inline bool nothing_happened(ssize_t error)
{
	return error == -EHOSTDOWN || error == -EINTR || error == -EOPNOTSUPP;
}

/* Whether a change that failed with `error` may have landed, or may still land. */
static inline bool outcome_is_unknown(ssize_t error)
{
	return error == -ETIMEDOUT || error == -EIO;
}

static inline bool means_absent(int error)
{
	return error == -ENOENT || error == -ENOTDIR;
}
