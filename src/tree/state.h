/*
 * What a tree holds in RAM: the nodes that an operation refers to or the kernel has lately used,
 * and their names. All else is in the database. The tree's lock guards whatever does not say
 * otherwise.
 */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include <larder/base/clock.h>
#include <larder/base/list.h>
#include <larder/base/lock.h>
#include <larder/base/table.h>
#include <larder/meta/meta.h>
#include <larder/tree/nodes.h>

/* For a record's `listed`: the entries were once complete, but must be checked before use. */
#define LISTED_LONG_AGO 1

/* For a record's `doubted`: the next open resolves it, whatever the ttl. */
#define DOUBT_DUE_NOW (-1)

/* For this long after it was closed, a file may linger on the backing mount under a hidden name. */
#define LINGERING (2 * SECOND)

enum standing {
	NODE_CURRENT, /* only such a node has names, a record on disk and a place in the cache */
	NODE_STALE,   /* it was changed or removed from outside */
	NODE_REMOVED, /* by us */
};

/* What kind of file the backing mount last let us read, and when. */
struct admission {
	uid_t uid;
	gid_t gid;
	mode_t mode;
	int64_t time;
};

struct node {
	struct tree *tree;
	uint64_t id;
	struct table_link link; /* in tree->nodes while current, and then in known.former */
	struct list all_link;
	struct list awake_link;
	uint64_t number, lookups; /* the kernel's; both 0 if it does not know the node */
	unsigned references; /* one for all the kernel's lookups, and one for each other holder */
	enum standing standing;
	struct meta_node record;
	struct list names; /* the last used first */

	unsigned pins;	 /* calls whose path leads through it */
	unsigned moving; /* its name is about to change: take no pin */

	/* Our own changes. The two flags last until the version that they led to is known. */
	unsigned changes; /* under way */
	unsigned changes_begun, xattr_changes;
	bool edited;	 /* the size and mtime may have moved */
	bool restamping; /* the ctime may have */
	bool placed;	 /* its recorded place has been seen to be right */
	bool nameless;	 /* we removed its last known link while it was open; counted in the tree */

	/* Of a regular file. */
	struct content *content;
	int64_t closed;	     /* when a descriptor on it last was */
	uint32_t sweep_rank; /* its number among the cold files read in its directory, or 0 */
	bool lingers;	     /* the content is held until the kernel forgets the node */
	bool pages_current;  /* when its last content went, the kernel's were of a complete copy */
	bool accesses_unsaved;
	bool resized_in_place; /* by an outside change, so the kernel may have another size */

	/* Of a directory. */
	bool listing;
	int64_t offered;	/* its record's `listed` when the kernel last read it */
	unsigned lookups_asked; /* of the backing mount, since it was last listed */
	struct {
		uint32_t cold, repeats; /* files read in no order, and those read again */
		uint32_t judged;	/* `cold` when a sweep was last considered */
	} sweep;
	struct admission admission; /* of a file in it; only with a tier */
};

/* An entry of a node that is in RAM. It belongs to its node, and holds its parent. */
struct name {
	struct table_link link;
	struct list node_link;
	struct node *parent, *node;
	struct meta_entry entry;
	char text[];
};

/* A name that we are changing. What others find under it meanwhile is ignored. */
struct claim {
	struct list link;
	struct node *parent;
	const char *text;
};

/* A file that is open on the backing mount, or was and can be opened again. */
struct descriptor {
	struct content *content;
	int access;
	struct backing_file *file;
	struct list link; /* in tree->descriptors while there is a file */
	bool busy;	  /* being opened or parked */
	uint64_t writes, flushed_writes;
	int late_error; /* met while parking it, for its next flush */
};

/* A file's dealings with the tier. */
struct share {
	char *kept; /* all its bytes, from an open that did without the backing mount; or NULL */
	struct version kept_version;
	uint64_t unread;      /* of those */
	bool came_whole;      /* the copy was filled from them */
	bool opened_in_doubt; /* so a descriptor may be on another file of the same version */
};

/* A regular file while it is open, being changed or being fetched. It holds its node. */
struct content {
	struct node *node;
	struct copy *copy;
	struct copy_source source;
	atomic_uint holds; /* only the last is given up under the lock */
	struct list handles;
	uint64_t pages_serial;	      /* of the copy from which the kernel got its pages */
	const struct handle *opening; /* one that its client does not have yet */
	struct descriptor reader;     /* shared by all fetches */
	int64_t last_write;	      /* clock_wall() */
	bool unconfirmed;	      /* read in parts, and not opened anew since */
	atomic_bool spoiled;	      /* those parts may be of two versions */
	struct share share;
};

struct handle {
	struct content *content;
	struct list link;
	struct descriptor writer; /* unused if its access is O_RDONLY */
	/* Of a file that was cold when it was opened: how much is to be read before that counts. */
	atomic_int_least64_t unread;
	bool cold;
	bool hit;
	bool last_try; /* the kernel will not look the name up again if this open is stale */
};

#define MAX_PURGES 65536

struct janitor {
	pthread_t thread;
	pthread_cond_t wake;
	atomic_bool stopping;
	uint64_t *purges; /* directories that are gone, and whose entries are still recorded */
	size_t purge_count;
	unsigned warmings; /* while there are any, no name is forgotten */
};

/* See known.c. */
struct known {
	struct table former; /* files that are no longer current, by number */
	struct table sleepers;
	struct list awake; /* current files, least recently used first */
	size_t awake_count;
	atomic_bool crowded;
};

#define RETRIERS 64

struct errands;
struct peers;
struct pinner;
struct scout;

struct tree {
	/* Constant. */
	struct backing *backing;
	struct store *store;
	struct tier *tier; /* or NULL */
	struct meta *meta;
	struct node *root;
	bool read_only, remote, stable_inodes;
	size_t max_descriptors;

	struct tree_latencies latencies; /* needs no lock */

	struct lock lock;
	pthread_cond_t changed; /* anything that an operation may wait for */
	int64_t ttl;
	enum config_offline offline;
	struct config_partitions partitions;
	uint64_t max_names, max_file_size;
	unsigned concurrency;
	bool scouting;	  /* prefetch.mode is auto */
	bool prefetching; /* it is not off */
	struct config_rules rules;
	bool rules_changed; /* or paths have, since they were applied to all that is cached */
	struct tree_watcher watcher;
	struct table nodes, names;
	struct known known;
	uint32_t retriers[RETRIERS]; /* threads whose last open was stale, by their remainder */
	struct list all_nodes, claims, listings;
	struct list descriptors; /* least recently used first */
	size_t descriptor_count;
	int64_t busy_unlink; /* when we last removed a file that may still have been open */
	int64_t overtaken;   /* when a client last came to a file just after we had removed it */
	size_t nameless;
	bool lacks_xattrs; /* as found in this mount */
	struct janitor janitor;
	struct errands *errands;
	struct pinner *pinner;
	struct scout *scout;
	struct peers *peers;
	uint64_t kept_bytes; /* in every share */
};
