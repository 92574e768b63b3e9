/*
 * The hit table holds all that is needed to open, stat and read a small cached file, so that a hit
 * takes neither the tree lock nor the store lock, and reads no record. It is only a cache: a
 * request that it cannot answer goes to the tree.
 *
 * An entry has two halves. The store fills one with the copy, and voids it before that copy can
 * change. The tree fills the other with the node's attributes, and suspends the entry for as long
 * as anything but the kernel refers to the node. An entry answers only while both halves hold.
 *
 * An open through the table has no handle, and is only counted in its entry. If the tree needs the
 * node meanwhile, the entry is promoted: it leaves the table, and one handle stands for its opens.
 *
 * Invariants:
 * - The copy of an entry that has opens is not evicted.
 * - Each open is in the queue (queue.h) before it is answered.
 * - Entries are added, promoted and freed only under the tree lock.
 *
 * The table is divided into shards by id, and each function takes the lock of one shard itself.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>

#include <larder/base/version.h>
#include <larder/config/config.h>
#include <larder/hits/queue.h>

struct handle;
struct hit;
struct hit_table;

/* The store's half of an entry. */
struct hit_copy {
	struct version version;
	uint64_t serial;
	uint32_t partition;
	bool has_holes; /* so its file may lack some bytes */
};

/* For whom the copy's partition was chosen, and under which rules. */
struct hit_terms {
	uint32_t epoch; /* hits_epoch() at that time; 0 stands for no terms */
	uid_t user;	/* or HIT_ANY_USER */
};

#define HIT_ANY_USER ((uid_t)-1)

/* The tree's half of an entry. Times are by meta_now(). */
struct hit_node {
	uint64_t nodeid;
	uint64_t accesses;
	int64_t expires; /* when the attributes do; possibly FOREVER */
	struct version version;
	struct stat attributes; /* as clients see them */
};

struct hit_client {
	uint32_t thread;
	uid_t user;
	gid_t group;
};

/* What the table has done with a file since the tree last had its node. */
struct hit_usage {
	uint64_t id;
	uint64_t accesses;	  /* the file's count of opens, or 0 if there were no new ones */
	struct hit *open;	  /* the entry, if it has opens */
	struct hit_client client; /* of the last of those opens */
	int64_t since;		  /* the time of the first */
};

/* NULL without memory. The table takes no entry before hits_set_limit(). */
struct hit_table *hits_create(void);
/* Frees every entry, but not the handles of the promoted ones. Accepts NULL. */
void hits_destroy(struct hit_table *table);
struct hit_queue *hits_queue(struct hit_table *table);

/* Hits. These functions need no lock. */

struct hit_request {
	uint64_t id, nodeid;
	struct hit_client client;
	uint32_t parent;
	int64_t now;   /* by meta_now() */
	int64_t grace; /* for how long past its expiry an entry may be opened */
};

/* Opens a file for reading. NULL if the tree must do so. The entry lasts until hits_close(). */
struct hit *hits_open(struct hit_table *table, const struct hit_request *request);
/* Returns true for the last open of a promoted entry. The caller then calls hits_free(). */
bool hits_close(struct hit_table *table, struct hit *hit);
/* Gives the file's attributes, and returns for how long they hold: 0 if the tree must be asked. */
int64_t hits_stat(struct hit_table *table, const struct hit_request *request,
		  struct stat *attributes);
bool hits_is_open(struct hit_table *table, uint64_t id);
/* Gives an open entry's copy. False if that copy may have changed, which is final for the opens. */
bool hits_copy_of(struct hit_table *table, const struct hit *hit, struct hit_copy *copy);

/* The store's side. These functions need the store lock. */

/* Stops the file's entry from answering, because its copy is about to change. */
void hits_void(struct hit_table *table, uint64_t id);
/* As hits_void(), but returns false and does nothing if the entry has opens. */
bool hits_void_if_closed(struct hit_table *table, uint64_t id);
/* Gives a copy to the file's entry, or to a new and suspended one. Needs the tree lock too. */
int hits_add(struct hit_table *table, uint64_t id, const struct hit_copy *copy,
	     struct hit_terms terms);

/* The tree's side. These functions need the tree lock. */

/* Limits the table to a share of RAM. The caller removes the excess with hits_remove_unused(). */
void hits_set_limit(struct hit_table *table, struct config_share memory);
/* Whether the table would be over its limit with `more` entries. */
bool hits_exceed_limit(const struct hit_table *table, unsigned more);
uint32_t hits_epoch(const struct hit_table *table);
/* Ends the terms of all entries, so that each file's next open goes to the tree. */
void hits_begin_epoch(struct hit_table *table);
/*
 * Stops the file's entry from answering until hits_resume(), and returns false if there is none. If
 * `usage->open` is set, the caller has one of its opens, and must call hits_promote().
 */
bool hits_suspend(struct hit_table *table, uint64_t id, struct hit_usage *usage);
/* Lets the file's entry answer again, if its copy has the node's version. */
void hits_resume(struct hit_table *table, uint64_t id, const struct hit_node *node);
/* Takes an entry with opens out of the table. `handle` is NULL if none could be made. */
void hits_promote(struct hit_table *table, struct hit *hit, struct handle *handle);
/* The handle of an entry, or NULL unless it was promoted to one. */
struct handle *hits_handle_of(const struct hit *hit);
/* Frees a promoted entry that has no opens left, but not its handle. */
void hits_free(struct hit *hit);
/* Removes the file's entry, and returns false if there is none. */
bool hits_remove(struct hit_table *table, uint64_t id, struct hit_usage *usage);
/* Removes an entry that has not been opened lately. False if none was found soon. */
bool hits_remove_unused(struct hit_table *table, struct hit_usage *usage);
/* Removes any entry, and returns false if the table is empty. */
bool hits_remove_any(struct hit_table *table, struct hit_usage *usage);
