/*
 * One lock guards a tree and all that is in it. It is never held during a call on the backing mount
 * or I/O on a copy. Every function declared here needs it held; those marked "waits" drop it
 * meanwhile, so anything may have changed when they return.
 *
 * Times are by meta_now(), and an answer from the backing mount counts from when it was asked for.
 */
#pragma once

#include <errno.h>

#include <larder/base/lock.h>
#include <larder/store/history.h>
#include <larder/store/pins.h>

#include "state.h"

/* The value of `call`, made with the tree's lock held, or dropped. */
#define between(first, then, tree, call)                                                           \
	({                                                                                         \
		struct lock *lock_ = &(tree)->lock;                                                \
		first(lock_);                                                                      \
		__auto_type value_ = (call);                                                       \
		then(lock_);                                                                       \
		value_;                                                                            \
	})
#define locked(tree, call)   between(lock_acquire, lock_release, tree, call)
#define unlocked(tree, call) between(lock_release, lock_acquire, tree, call)

static inline int64_t tree_now(const struct tree *tree)
{
	return meta_now(tree->meta);
}

static inline mode_t node_type(const struct node *node)
{
	return node->record.attributes.st_mode & S_IFMT;
}

static inline bool node_is_open(const struct node *node)
{
	return node->content && !list_empty(&node->content->handles);
}

/* See backing.h. */
static inline bool nothing_happened(ssize_t error)
{
	return error == -EHOSTDOWN || error == -EINTR || error == -EOPNOTSUPP;
}

static inline bool outcome_is_unknown(ssize_t error)
{
	return error == -ETIMEDOUT || error == -EIO;
}

static inline bool means_absent(int error)
{
	return error == -ENOENT || error == -ENOTDIR;
}

/* tree.c */
int tree_wait(struct tree *tree, int64_t deadline); /* waits */
void tree_signal(struct tree *tree);
void tree_tell_node_changed(const struct node *node);
void tree_tell_name_changed(const struct node *parent, const char *text);

/* node.c; a node that these give out comes with a reference */
int node_load(struct tree *tree, uint64_t id, struct node **node);
struct node *node_new(struct tree *tree, uint64_t id, const struct meta_node *record);
/* Only if it is in RAM, and without a reference. */
struct node *node_find(const struct tree *tree, uint64_t id);
struct node *node_get(struct node *node);
void node_put(struct node *node);
void node_save(struct node *node);
void node_mark(struct node *node, enum meta_node_flag flag);
/* Ends its time as the current node of its id. Its handles keep the copy. */
void node_detach(struct node *node, enum standing standing);
/*
 * The kernel looks a name up again if we have replaced its file meanwhile, but only once. So for a
 * while after that has happened, files that lose their names stay usable until it forgets them.
 */
int node_refuse(struct node *node);
bool nodes_are_contended(const struct tree *tree);
void node_linger(struct node *node); /* waits */
void node_stop_lingering(struct node *node);
/* One entry fewer leads to it. */
void node_lose_entry(struct node *node, bool by_us);
/* Whether a remote backing mount may not have heard of that yet. */
bool node_was_just_closed(const struct node *node);
/* Its name that was last used, or NULL. */
struct name *node_name(const struct node *node);
void nodes_free_all(struct tree *tree);

/* known.c */
int known_init(struct known *known);
void known_finish(struct known *known);
int known_add_lookup(struct node *node);
void known_forget(struct node *node, uint64_t lookups);
void known_note_detached(struct node *node);
bool known_is_asleep(const struct tree *tree, uint64_t id);
/* Of its current node, or 0 if the kernel knows none. */
uint64_t known_number(const struct tree *tree, uint64_t id);
/* For a node that has just been read from its record. */
void known_wake(struct node *node);
/* Puts files to sleep while too many are awake. Waits. */
void known_thin_out(struct tree *tree);

/* entry.c */
int entry_get(struct node *parent, const char *text, struct meta_entry *entry);
void entry_put(struct node *parent, const char *text, const struct meta_entry *entry);
void entry_delete(struct node *parent, const char *text);
/* `entry` no longer leads to its node. */
void entry_release(struct tree *tree, const struct meta_entry *entry, bool by_us);
/* Records that the name, as of now, leads to `node`, or with NULL is absent. */
void entry_set(struct node *parent, const char *text, const struct node *node);
/* After a change that failed: check the name before its next use. */
void entry_distrust(struct node *parent, const char *text, enum meta_entry_flag flag);
/* Keeps the name in RAM for as long as the node, which it must lead to. */
int name_attach(struct node *parent, const char *text, struct node *node);
/* The same for a node that has no name, and only if the entry still leads to it. */
bool name_restore(struct node *parent, const char *text, struct node *node);
/* Returns the parent, whose reference passes to the caller. */
struct node *name_free(struct name *name);
void claim_take(struct claim *claim, struct node *parent, const char *text);
void claim_release(struct claim *claim);
bool name_is_claimed(const struct node *parent, const char *text);

/* place.c */

/* A path, and a promise that none of our own renames will change where it leads. */
struct place {
	char *path;
	struct node **pinned; /* from the node itself up to the root */
	size_t depth;
};

/* Of the node, or with `child` of that name in it. Waits; hold no other place meanwhile. */
int place_take(struct place *place, struct node *node, const char *child);
/* Waits until a place in each can be taken without waiting. */
int place_await_both(struct node *first, struct node *second);
/* The path as it is now, for the caller to free. */
int place_path(const struct node *node, char **path);
/* Its last name. */
const char *place_name(const struct place *place);
void place_release(struct place *place);
/* Waits until no call uses a path through it. It stays so until place_unblock(). Accepts NULL. */
int place_block(struct node *node);
void place_unblock(struct node *node);

/* version.c */
struct version version_of(const struct tree *tree, const struct stat *attributes);
bool version_is_current(const struct node *node, const struct stat *found);
bool version_has_same_bytes(const struct node *node, const struct stat *found);
bool version_is_of_other_inode(const struct node *node, const struct stat *found);
bool version_has_grown(const struct node *node, const struct stat *found);
bool version_is_coarse(const struct node *node);
/* Whether a further change could leave the version as it is. */
bool version_is_unripe(const struct node *node);
/* Call before its bytes or link text are read from the backing mount. */
void version_note_read(struct node *node);
bool version_doubt_is_due(const struct node *node);
/* Whether bytes that were read, or would be now, may not be the last of this version. */
bool version_is_in_doubt(const struct node *node);

/* observe.c */

/* What the backing mount said about a name. */
struct sighting {
	const struct stat *found; /* NULL: it is absent */
	int64_t asked;
	bool listed; /* it is part of a listing */
	bool bare;   /* only its type was found */
};

/*
 * Takes it in, unless something newer is known. `*node` is what the name then leads to, with a
 * reference, or NULL. -EAGAIN if the name is claimed.
 */
int observe_name(struct node *parent, const char *text, const struct sighting *sighting,
		 struct node **node);
/* The same for attributes that are certainly the node's own. */
void observe_node(struct node *node, const struct stat *found, int64_t asked);
/* The same for what was found at the node's own place. */
void observe_place(struct node *node, const struct place *place, const struct stat *found,
		   int64_t asked);
/* It was changed from outside. `found` is what it has become, or NULL if that is not known. */
void observe_retire(struct node *node, const struct stat *found);

/* fresh.c */
int64_t fresh_life(const struct tree *tree, int64_t checked);
int64_t fresh_attributes_life(const struct node *node);
/* When the directory was listed, or 0 if that cannot be relied on. */
int64_t fresh_listed(const struct node *directory);
/* For how long its entries count as all that there are. */
int64_t fresh_listing_life(const struct node *directory);
/* `node` is NULL for a name that is absent. */
int64_t fresh_name_life(const struct node *parent, const struct meta_entry *entry,
			const struct node *node);
/* Whether what has expired may be served, now that checking it failed so. */
bool fresh_may_serve(const struct tree *tree, ssize_t error);
/* Whether it may be served without a try, which would keep the client waiting a moment. */
bool fresh_is_offline(const struct tree *tree);
/* Waits. */
int fresh_stat(struct tree *tree, const char *path, bool by_opening, struct stat *found);
/* Asks the backing mount about the node. Waits. */
int fresh_check(struct node *node);
/* The same for a regular file, past the cache from which sshfs answers a stat. Waits. */
int fresh_check_by_opening(struct node *node);
/* As fresh_check() if it has expired, and then backing.offline decides about a failure. Waits. */
int fresh_ensure(struct node *node);
/* The same for the root, which waits only a moment. Returns whether there was an answer. */
bool fresh_glance_at_root(struct tree *tree, struct statvfs *space);
void fresh_describe(struct node *node, struct node_info *info);

/* lookup.c */

/* What is remembered of a name: its node, with a reference, or NULL if it is absent. */
int lookup_recall(struct node *parent, const char *text, struct node **node, int64_t *life);
/* The same from the backing mount, and as observe_name() does. Waits. */
int lookup_ask(struct node *parent, const char *text, struct node **node);
/* As for a client, but the kernel does not get it. It comes with a reference and a name. Waits. */
int lookup_resolve(struct node *parent, const char *text, struct node **node);
/* Gives the node to the kernel under that name. */
int lookup_expose(struct node *parent, const char *text, struct node *node, struct node_info *info);

/* relist.c */

/* A directory's entries at one moment, sorted by name. */
struct snapshot {
	struct snapshot_entry {
		uint64_t id;
		mode_t type;
		char *name;
	} * entries;
	size_t count, capacity;
};

/* From the database if it is fresh there, or else from the backing mount. Waits. */
int snapshot_take(struct snapshot *snapshot, struct node *directory);
void snapshot_finish(struct snapshot *snapshot);
/* From the backing mount, or from the database however old or incomplete. Both wait. */
int snapshot_take_anew(struct snapshot *snapshot, struct node *directory);
int snapshot_recall(struct snapshot *snapshot, struct node *directory);
/* Lists the directory if that looks cheaper than the lookups to come. Returns if it did. Waits. */
bool relist_if_cheaper(struct node *directory);
/* The same before one of many opens in it, if its listing is older than `age`. Waits. */
void relist_for_opens(struct node *directory, int64_t age);

size_t relist_expected_entries(const struct node *directory);
/* Lists it unless its entries are known, or too many. `for_client`: as if one had asked. Waits. */
int relist_if_unknown(struct node *directory, bool for_client);

/* listing.c */
void listings_close_all(struct tree *tree);

/* change.c */

/* What a call on a node acts on: an open file where that is surer, or else its place. */
struct aim {
	struct backing_target target;
	struct place place;
};

/* `handle` may be NULL. Waits. */
int aim_take(struct aim *aim, struct node *node, struct handle *handle);
void aim_release(struct aim *aim);

enum change {
	CHANGE_METADATA,
	CHANGE_CONTENT, /* or the mtime */
};

/* Makes sure that our change will not cover up one from outside. Waits. */
int change_prepare(struct node *node, enum change kind);
/* The check that it makes before the bytes or the mtime change. Waits. */
int change_check(struct node *node);
void change_begin(struct node *node);
/* For a change to the bytes, which the caller repeats on the copy before the end. Waits. */
void change_begin_edit(struct content *content);
void change_end(struct node *node, enum change kind, ssize_t result);
/* Takes the version that the changes led to. Waits. */
void change_settle(struct node *node);
/* The same, but only if a copy or an open file depends on it. Accepts NULL. Waits. */
void change_settle_if_needed(struct node *node);
void change_forget_xattrs(struct node *node);
/* What the file now holds is not known. */
void change_distrust(struct node *node);
/* Before we free a name that another file of the same version could take. Waits. */
void change_sync_if_unripe(struct node *node);

/* content.c */
int content_get(struct node *node, struct content **content);
void content_put(struct content *content);
/* From the backing mount, as copy_source.read. Waits. */
int content_read(struct content *content, uint64_t offset, size_t count, struct backing_data *data);
/* What its handles have read may be of two versions, so they get no more. */
void content_spoil(struct content *content);
/* The node's version becomes `found` by our own doing. */
void content_restamp(struct node *node, const struct stat *found);

/* descriptor.c */
void descriptor_init(struct descriptor *descriptor, struct content *content, int access);
void descriptor_adopt(struct descriptor *descriptor, struct backing_file *file);
/* Opens it if need be. With `file`, gives a reference to put. Waits. */
int descriptor_use(struct descriptor *descriptor, struct backing_file **file);
/* Closes it if that loses nothing: no writes, and not the last way to the file. */
void descriptor_park(struct descriptor *descriptor);
void descriptor_close(struct descriptor *descriptor);
/* Waits. */
int descriptor_flush(struct descriptor *descriptor);
/* Parks some if too many are open. Waits only with `may_flush`. */
void descriptors_trim(struct tree *tree, bool may_flush);
/* One that is open, or NULL; one with writes to flush if there is any, or else a writer. */
struct descriptor *descriptor_best(const struct node *node);
bool descriptors_are_unflushed(const struct node *node);
/* Opens what the node's handles will need once it has no name. Waits. */
void descriptors_open_all(struct node *node);

/* open.c */
struct handle *handle_new(struct content *content, int flags);
/* Once the file has its name, and before any of it is cached. */
void content_assign_partition(const struct content *content, uid_t user);
void handle_free(struct handle *handle); /* waits */

/* write.c */
int write_flush(struct handle *handle); /* waits */

/* janitor.c; the first two without the lock */
int janitor_start(struct tree *tree);
void janitor_stop(struct tree *tree);
void janitor_purge(struct tree *tree, uint64_t directory);

/* reach.c */

/* Records the way to the node, so that it can be reached by its id. */
void reach_remember(struct node *node);
/* The same for a file that has a name, checking what is there. Returns whether it now holds. */
bool reach_confirm(struct node *node);
/* After it has lost one of several names, which may be the one that is recorded. */
void reach_relink(struct node *node);
/* After a rename. */
void reach_update(struct node *node);
/* The node, with a reference and a name. */
int reach_node(struct tree *tree, uint64_t id, struct node **node);
/* Gives a node that has no name its recorded one, if that still leads to it. */
void reach_name(struct node *node);
/* As reach_node(), for an entry of a directory that has a name. */
int reach_child(struct node *parent, const char *text, struct node **node);

/* errands.c; the first two without the lock */
int errands_start(struct tree *tree);
void errands_stop(struct tree *tree);
/* Has the directory listed in the background. */
void errands_list(struct node *directory);
size_t errands_waiting(const struct tree *tree);
/* Fetches all of a file that has a name, as copy_fetch() does. Waits. */
int errand_fetch(struct node *node, bool guess);

/* rules.c */
void rules_configure(struct tree *tree, const struct config_rules *rules);
bool rules_exist(const struct tree *tree);
/* Whether the regular file may be cached. */
bool rules_admit(const struct node *file);
/* Pins or unpins it as cache.pin says, and drops its copy if it may not be cached. */
void rules_enforce(struct node *file);
/* The same as it is opened. */
void rules_note_open(struct content *content);
/* Before a rename puts `file` in the place of `replaced`; either may be NULL. */
void rules_pass_on_pin(const struct node *replaced, struct node *file);
void rules_note_rename(struct node *node);

/* pinner.c; the first two without the lock */
int pinner_start(struct tree *tree);
void pinner_stop(struct tree *tree);
void pinner_wake(struct tree *tree);

/* scout.c; the first two without the lock */
int scout_start(struct tree *tree);
void scout_stop(struct tree *tree);
/* A client has all but read through a file that was cold. */
void scout_note_read(struct node *node);

/* share.c; the first two without the lock. Without a tier, all but share_read() do nothing. */
int share_start(struct tree *tree);
void share_stop(struct tree *tree);
/* Whether the tier has given all of it, so that reading needs no open on the backing mount. Waits.
 */
bool share_open(struct content *content);
/* As content_read(), but from the tier if it can be, and otherwise for the tier too. Waits. */
int share_read(struct content *content, uint64_t offset, size_t count, struct backing_data *data);
/* Frees what share_open() was given. */
void share_forget(struct content *content);
/* It has just been opened. */
void share_note_descriptor(const struct descriptor *descriptor);
/* We have changed its bytes, its mtime or its path. */
void share_note_own_doing(struct node *node);

/* peers.c; the first two without the lock */
int peers_start(struct tree *tree);
void peers_stop(struct tree *tree);
void peers_note_open(const struct node *node, bool cold);

/* sweep.c */

/* Any open for reading, hits included. */
void sweep_note_open(struct node *node);
