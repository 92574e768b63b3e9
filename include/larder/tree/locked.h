/*
 * The tree as the modules jobs and prefetch see it: nodes, under the tree lock.
 *
 * Every function here needs the tree lock unless its comment says otherwise. One that is marked
 * "Waits" releases the lock meanwhile, so anything may have changed when it returns: only nodes to
 * which the caller has a reference are sure to exist, and even those may have lost their names.
 * A node "has a name" if it is the root, or if node_parent() is not NULL.
 */
#pragma once

#include <errno.h>

#include <larder/base/clock.h>
#include <larder/base/lock.h>
#include <larder/base/spellings.h>
#include <larder/base/util.h>
#include <larder/meta/meta.h>
#include <larder/tree/nodes.h>

/* The lock */

/* tree_lock(), tree_root() and node_tree() need no lock, and give no reference. */
struct lock *tree_lock(struct tree *tree);
struct node *tree_root(const struct tree *tree);
struct tree *node_tree(const struct node *node);

#define between(first, then, tree, call)                                                           \
	({                                                                                         \
		struct lock *lock_ = tree_lock(tree);                                              \
		first(lock_);                                                                      \
		__auto_type value_ = (call);                                                       \
		then(lock_);                                                                       \
		value_;                                                                            \
	})
/* The value of `call`, evaluated with the tree lock acquired for the purpose. */
#define locked(tree, call) between(lock_acquire, lock_release, tree, call)
/* The value of `call`, evaluated with the tree lock released for the purpose. */
#define unlocked(tree, call) between(lock_release, lock_acquire, tree, call)

/* Waits for any change in the tree, as wait_until() does. The caller tests its condition again. */
int tree_wait(struct tree *tree, int64_t deadline);

/* Events */

struct snapshot;

struct lookup_plan {
	size_t limit;	  /* unless it is 0, the directory is listed, up to so many entries */
	bool for_missing; /* a fresh listing from now on answers for the names that it lacks */
};

/*
 * Hears of what clients read. The callbacks run on the client's thread with the tree lock held, and
 * must not wait. They borrow their arguments. Most are on the path of every hit.
 */
struct tree_observer {
	void *context;
	/*
	 * A file is being opened for reading. It is `cold` if it was missing, or only prefetched.
	 */
	void (*opened)(void *context, struct node *file, const struct tree_client *client,
		       bool cold);
	/* A handle has read three quarters of a file that was cold when it was opened. */
	void (*read)(void *context, struct node *file);
	/* A lookup of `name`, or with NULL a listing, is about to wait for the backing mount. */
	void (*missed)(void *context, struct node *directory, const char *name,
		       const struct tree_client *client);
	/* Follows `missed` for a lookup, and says whether a listing is to answer it. */
	struct lookup_plan (*plan_lookup)(void *context, struct node *directory,
					  const struct tree_client *client);
	/* A lookup has found `node`, or with NULL that the name is absent. */
	void (*looked_up)(void *context, struct node *directory, const char *name,
			  struct node *node, const struct tree_client *client, bool missed);
	/* A client is about to read a directory's first entry, from us or from the kernel. */
	void (*listed)(void *context, struct node *directory, const struct tree_client *client);
};

/* Replaces the tree's one observer. NULL removes it. */
void tree_set_observer(struct tree *tree, const struct tree_observer *observer);

struct rules_listener {
	void *context;
	/*
	 * The rules have changed, or a directory was renamed, so rules_enforce() may now judge any
	 * file differently. Runs with the tree lock held, and must not wait.
	 */
	void (*changed)(void *context);
};

/* Replaces the tree's one rules listener. NULL removes it. */
void rules_set_listener(struct tree *tree, const struct rules_listener *listener);

/* References and accessors */

/* Takes a reference, and returns `node`. */
struct node *node_get(struct node *node);
/* Gives up a reference. Accepts NULL. */
void node_put(struct node *node);

/* The S_IFMT bits of the node's mode. */
mode_t node_type(const struct node *node);
/* The size as last seen, which may have expired. */
uint64_t node_size(const struct node *node);
/* Whether the node's record has any of `flags`, which are of enum meta_node_flag. */
bool node_has_flag(const struct node *node, unsigned flags);
/* How often the file has been opened for reading. */
uint64_t node_access_count(const struct node *node);
/*
 * The directory of the node's last used name, without a reference. NULL for the root, and for a
 * node that has no name.
 */
struct node *node_parent(const struct node *node);
/* The node's name in node_parent(), or NULL. It is valid until the lock is released. */
const char *node_basename(const struct node *node);
/* The node's path from the root as it is now, for the caller to free. -ESTALE without a name. */
int node_path(const struct node *node, char **path);
/* False once the file has been removed, or was found to have been changed from outside. */
bool node_is_current(const struct node *node);
/* Whether the file's last name was removed through this mount. */
bool node_is_removed(const struct node *node);
bool node_is_known_to_kernel(const struct node *node);
/* Whether the file is open, being changed or being fetched. */
bool node_has_content(const struct node *node);
/* Whether a client has the file open. */
bool node_is_open(const struct node *node);
/* Whether a change of ours is under way, or has led to a size and mtime that are not yet known. */
bool node_is_changing(const struct node *node);
/* Whether a change of ours is under way, or the file has been written and is still open. */
bool node_has_writer(const struct node *node);
/* Whether write-back holds the file's bytes, in place of a copy. */
bool node_has_unsent_bytes(const struct node *node);
/* How much of the node's version is cached. COPY_ABSENT unless the node is current. */
enum copy_state node_copy_state(const struct node *node);
/* Whether all of a directory's entries were recorded at some time, however long ago. */
bool node_was_listed(const struct node *node);
/* Nanoseconds since a directory was listed; very many if no listing can be relied on. */
int64_t node_listing_age(const struct node *node);
bool node_is_being_listed(const struct node *node);
/* The number of entries in a directory at its last listing; an estimate if that was too long. */
uint32_t node_child_count(const struct node *node);

/*
 * What the detector of shuffled scans keeps in each node. It starts as zero whenever the node is
 * loaded into RAM, and the tree never looks at it.
 */
struct scan_counts {
	uint32_t read_number; /* of a file: its number among the mount's cold reads, or 0 */
	struct scan_reads {
		uint32_t cold;	  /* files that were read cold and in no order */
		uint32_t repeats; /* later opens of those files */
		uint32_t judged;  /* `cold` when a scan was last considered */
	} own, below; /* of a directory: its own files, and those with its subdirectories' */
};

struct scan_counts *node_scan_counts(struct node *node);

/* Finding nodes. A node that these functions give out comes with a reference. */

/*
 * Finds the current node of an id through its backpointer, and gives it a name. Uses only what is
 * remembered, however old.
 */
int resolve_id(struct tree *tree, uint64_t id, struct node **node);
/*
 * Finds an entry of `parent` in what is remembered, however old, and gives the node that name.
 * -ENOENT if the name is known to be absent, and -ENODATA if nothing is known of it.
 */
int resolve_child(struct node *parent, const char *text, struct node **node);
/* Records the parent and name of the node and its ancestors, so that resolve_id() can find it. */
void backpointer_save(struct node *node);
/* Whether it is certain that the id has neither a node nor a record. */
bool tree_id_is_gone(struct tree *tree, uint64_t id);
/*
 * Looks a name up as for a client, revalidating it if it has expired, and gives the node that name.
 * The kernel does not learn of the node. Waits.
 */
int lookup_resolve(struct node *parent, const char *text, struct node **node);
/* If `*text` is another spelling of a known name, points it to that name, in `buffer`. Waits. */
int alias_resolve(struct node *parent, const char **text, char buffer[SPELLING_SIZE]);
/*
 * Asks the backing mount about a name, whatever is remembered, and records the answer. `*node` is
 * NULL if the name is absent. -EAGAIN if a change of ours to the name came in between. Waits.
 */
int lookup_ask(struct node *parent, const char *text, struct node **node);
/* Whether a lookup of the name would be answered without the backing mount. */
bool lookup_is_fresh(struct node *parent, const char *text);
/* Reads the recorded entry of a name. -ENOENT if there is none. */
int entry_get(struct node *parent, const char *text, struct meta_entry *entry);
/* Visits the recorded entries whose names sort after `after`, as meta_entry_scan() does. */
int entry_scan_after(const struct node *directory, const char *after, meta_entry_visitor *visit,
		     void *context);
/* Keeps the name reclaimer from forgetting names, and with them ids. Calls nest. */
void reclaimer_inhibit(struct tree *tree);
/* Undoes one reclaimer_inhibit(). */
void reclaimer_allow(struct tree *tree);

/* Directories */

/* A directory's entries at one moment, sorted by name. It starts as all zero. */
struct snapshot {
	struct snapshot_entry {
		uint64_t id;
		mode_t type;
		char *name;
	} * entries;
	size_t count, capacity;
};

/* Fills the snapshot from the database if that is fresh, or else from the backing mount. Waits. */
int snapshot_take(struct snapshot *snapshot, struct node *directory);
/* Fills the snapshot from the backing mount, whatever is remembered. Waits. */
int snapshot_take_anew(struct snapshot *snapshot, struct node *directory);
/* Fills the snapshot from the database, however old or incomplete that is. Waits. */
int snapshot_recall(struct snapshot *snapshot, struct node *directory);
/* Frees the entries and leaves the snapshot empty. Needs no lock. */
void snapshot_finish(struct snapshot *snapshot);
/*
 * Lists a directory that was never listed, unless it looks too large (-E2BIG). With `for_client`,
 * the listing also answers for the names that it lacks, as one that a client asked for does. Waits.
 */
int relist_if_unknown(struct node *directory, bool for_client);
/*
 * Lists a directory as for a client, unless it has a fresh listing or is being listed (-EALREADY),
 * or has more than `limit` entries (-E2BIG). Waits.
 */
int relist_if_expired(struct node *directory, size_t limit);
/*
 * Call this before each of many opens in a directory of a remote mount. It lists the directory if
 * the last listing is older than `age` and a new one looks cheaper than the lookups. Waits.
 */
void relist_for_opens(struct node *directory, int64_t age);
/* Whether the directory was listed within the ttl, for a client or not. */
bool relist_is_fresh(const struct node *directory);
/* Whether a listing of the backing mount can be cheaper than lookups. Needs no lock. */
bool listing_saves_lookups(const struct tree *tree);
/* The number of entries at the last listing, or else an estimate from the directory's size. */
size_t relist_expected_entries(const struct node *directory);

/* Freshness */

/* For how many more nanoseconds the node's attributes hold; 0 if they have expired. */
int64_t fresh_attributes_life(const struct node *node);
/* Call this after learning of a node unasked, so that no client gets a half-written file for it. */
void fresh_expire_if_young(struct node *node);
/* For how long a name that is not among the directory's entries counts as absent. */
int64_t fresh_listing_life(const struct node *directory);
/*
 * Revalidates the node if its attributes have expired. backing.offline decides whether an outage is
 * an error. Waits.
 */
int fresh_ensure(struct node *node);
/*
 * Revalidates a regular file by opening it, which gets past the cache from which sshfs answers a
 * stat. -ESTALE if its name is gone. Waits.
 */
int fresh_revalidate_by_opening(struct node *node);
/*
 * Revalidates the root, and fills `space` unless that is NULL. Waits only a moment, and returns
 * whether the backing mount answered in that time.
 */
bool fresh_poll_root(struct tree *tree, struct statvfs *space);
/* Whether bytes were read under a racy mtime a ttl or more ago, and can be checked now. */
bool version_recheck_is_due(const struct node *node);
/*
 * Drops a copy that was read under a racy mtime. If the copy is in use, the next open rechecks it.
 */
void version_drop_racy_copy(struct node *node);
/* Makes the next use of the node's xattrs read them from the backing mount. */
void change_forget_xattrs(struct node *node);
/* Tells the kernel to drop the node's attributes and pages. */
void tree_invalidate_node(const struct node *node);
/* Tells the kernel to drop what it knows of a name in `parent`. */
void tree_invalidate_name(const struct node *parent, const char *text);

/* Caching */

/*
 * Fetches all of a regular file that has a name, as copy_fetch() does. If the file turns out to
 * have changed, its new version is fetched. Waits.
 */
int content_fetch(struct node *node, bool prefetch);
/* Whether any of cache.include, cache.exclude and cache.pin is set. */
bool rules_exist(const struct tree *tree);
/* Whether the rules, or a pin by command, let a regular file be cached. */
bool rules_admit(const struct node *file);
/* Pins or unpins a file as cache.pin says, and drops its copy if it may not be cached. */
void rules_enforce(struct node *file);
