/*
 * The records that last across mounts, in RocksDB.
 *
 * A struct meta is one open database. It holds nodes (a file's attributes, by id), their blobs,
 * directory entries, the records of cached copies and of pins, and the engine's state, ledger and
 * access history. It also hands out ids and the times that records carry.
 *
 * Invariants:
 * - meta_new_id() never repeats an id, even after a crash, and meta_now() never goes back.
 * - Writes survive a kill in the order they were made, and a power cut up to some point in that
 *   order.
 * - A failed read or write moves meta_trusted_since(). Most writes therefore return nothing, and
 *   callers revalidate the records that were checked before that time.
 *
 * Functions are safe on any thread unless they say otherwise; the caller orders the writes to one
 * record. A read returns -ENOENT for a record that is not there, and -EIO if it cannot tell.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/types.h>

#include <larder/base/ledger.h>
#include <larder/base/problem.h>
#include <larder/base/version.h>

struct meta;

#define META_ROOT_ID 1

enum meta_mode {
	META_AFTER_CLEAN_STOP,
	META_AFTER_CRASH,
	META_AFTER_RESTART, /* the last process has called meta_hand_over() */
	META_READ_ONLY,
};

/*
 * Returns -EPROTONOSUPPORT if the database needs a newer RocksDB, which meta_open() would take for
 * damage. Changes nothing.
 */
int meta_check_compatible(const char *path, struct problem *problem);
/*
 * Returns -EUCLEAN if the database is damaged (see meta_erase()), and -EPROTONOSUPPORT if its
 * format is newer. With a NULL `path` the result stores nothing, and only hands out ids and times.
 */
int meta_open(const char *path, enum meta_mode mode, struct meta **meta, struct problem *problem);
/* Returns 0 only if everything that was written is now on disk. A damaged database is erased. */
int meta_close(struct meta *meta);
/*
 * Sets aside the lock that a killed process keeps on the database until its last thread ends, and
 * returns whether there is such a process. The caller must know that no live one has the database.
 */
bool meta_break_lock(const char *path);
/* Deletes the files of a database that is not open. */
int meta_erase(const char *path);

/* Makes the writes so far survive a power cut. */
void meta_sync(struct meta *meta);
/* Writes the log to tables, so that the next meta_open() has little to read. */
void meta_flush(struct meta *meta);
/*
 * Call this before exiting without meta_close(). Unless `trusted`, the next process revalidates all
 * records, as after a crash.
 */
void meta_hand_over(struct meta *meta, bool trusted);
/* Reads every record. -EUCLEAN if one is damaged. */
int meta_verify(struct meta *meta);

/* Returns an id that this database has never given before. */
uint64_t meta_new_id(struct meta *meta);
/* Makes all later ids higher than `id`. */
void meta_skip_ids(struct meta *meta, uint64_t id);
/* Returns the first id of this mount. Lower ones were given by earlier mounts. */
uint64_t meta_first_id_of_mount(const struct meta *meta);
/* Returns the first id since the last crash. */
uint64_t meta_first_id_since_crash(const struct meta *meta);

/* The clock of the records: nanoseconds since the epoch, but it only ever moves forward. */
int64_t meta_now(struct meta *meta);
/* A record checked before this may have been overtaken by a write that was lost. */
int64_t meta_trusted_since(const struct meta *meta);

/* Whether every record can be counted on to be there when it is next read. */
bool meta_is_sound(const struct meta *meta);

/* Names */

enum meta_node_flag {
	/* The node must be revalidated before its next use, whatever the ttl. */
	META_NODE_EXPIRED = 1 << 0,
	/* A listing gave only the node's type, and no other attributes. */
	META_NODE_TYPE_ONLY = 1 << 1,
	/* We changed the file, so its attributes must be read again. Its names are still valid. */
	META_NODE_TOUCHED = 1 << 2,
	/* We made a hard link to the file on a backing mount that does not count links. */
	META_NODE_OWN_LINKS = 1 << 3,
	/* The file was recently found to have changed just as it was opened or read. */
	META_NODE_VOLATILE = 1 << 4,
	/* The node has a META_BLOB_LINK_TEXT. */
	META_NODE_HAS_LINK_TEXT = 1 << 5,
	/* The node's xattrs have been read. */
	META_NODE_HAS_XATTRS = 1 << 6,
	/* The file's ctime has not moved since its xattrs were read, except by our writes. */
	META_NODE_XATTRS_CURRENT = 1 << 7,
	/* The file has no xattrs, so there is no blob to read. */
	META_NODE_XATTRS_EMPTY = 1 << 8,
	/*
	 * The directory's last listing was not made for a client, so that listing must not hide a
	 * name that was created since.
	 */
	META_NODE_LISTED_UNASKED = 1 << 9,
	/*
	 * The last open returned ESTALE because the file had just changed. The kernel retries only
	 * once, so the next open adopts the new version if it can.
	 */
	META_NODE_OPEN_RETRY = 1 << 10,
	/* The node has a META_BLOB_BACKPOINTER, and so has each directory above it. */
	META_NODE_HAS_BACKPOINTER = 1 << 11,
	/* The file's last reader read little of it, so the file is not worth prefetching. */
	META_NODE_PEEKED = 1 << 12,
	/* Of the root: when last asked, the backing mount had no xattrs at all. */
	META_NODE_LACKS_XATTRS = 1 << 13,
	/*
	 * We wrote or moved the file while there was a tier, so the tier may hold different bytes
	 * under the file's version.
	 */
	META_NODE_CHANGED_LOCALLY = 1 << 16,
	/*
	 * What became of the file's last copy, which explains the next miss: it held bytes, it was
	 * dropped because the file had changed, or its bytes found no room. At most one is set.
	 */
	META_NODE_COPY_KEPT = 1 << 17,
	META_NODE_COPY_OUTDATED = 1 << 18,
	META_NODE_COPY_REFUSED = 1 << 19,
	/* Of the root: what the backing mount does about letter case, once that has been seen. */
	META_NODE_IGNORES_CASE = 1 << 24,
	META_NODE_MINDS_CASE = 1 << 25,
};

struct meta_node {
	struct stat attributes; /* as the backing mount gave them */
	uint32_t flags;		/* of enum meta_node_flag */
	uint32_t entries;	/* how many directory entries lead to the node */
	uint32_t children;	/* of a directory, when it was last listed */
	uint32_t generation;	/* of the file's handles; 0 until the kernel has seen the file */
	uint64_t accesses;
	/* Times by meta_now(); 0 for never. */
	int64_t checked;     /* when the attributes were last confirmed */
	int64_t known_since; /* when this version was first seen */
	/* When bytes were read under a racy mtime, which could hide a further change. */
	int64_t needs_recheck;
	int64_t listed; /* when the directory was last listed */
	int64_t xattrs_checked;
};

int meta_node_get(struct meta *meta, uint64_t id, struct meta_node *node);
void meta_node_put(struct meta *meta, uint64_t id, const struct meta_node *node);
/* Deletes a node's record and its blobs. */
void meta_node_delete(struct meta *meta, uint64_t id, const struct meta_node *node);

enum meta_blob {
	META_BLOB_LINK_TEXT,
	META_BLOB_XATTRS,
	META_BLOB_BACKPOINTER, /* the parent's id, little-endian, and then a name in it */
};

/* Returns the length. The caller frees `*bytes`, which has a NUL added. */
ssize_t meta_blob_get(struct meta *meta, uint64_t id, enum meta_blob kind, char **bytes);
int meta_blob_put(struct meta *meta, uint64_t id, enum meta_blob kind, const char *bytes,
		  size_t length);
void meta_blob_delete(struct meta *meta, uint64_t id, enum meta_blob kind);

/* The id last given to a file with several links, by its inode on the backing mount; or 0. */
uint64_t meta_inode_get(struct meta *meta, uint64_t inode);
void meta_inode_put(struct meta *meta, uint64_t inode, uint64_t id);

enum meta_entry_flag {
	/* The name must be revalidated before its next use, whatever the ttl. */
	META_ENTRY_EXPIRED = 1 << 0,
	/* A rename of ours may have put another file under this name. */
	META_ENTRY_UNSURE = 1 << 1,
};

struct meta_entry {
	uint64_t id; /* 0: the name is known to be absent */
	int64_t checked;
	mode_t type;
	uint32_t flags;
};

int meta_entry_get(struct meta *meta, uint64_t parent, const char *name, struct meta_entry *entry);
void meta_entry_put(struct meta *meta, uint64_t parent, const char *name,
		    const struct meta_entry *entry);
void meta_entry_delete(struct meta *meta, uint64_t parent, const char *name);

/*
 * Visits the entries of `parent` by name, or with 0 those of all directories, as they were when
 * the scan began. The visitor may write. A value other than 0 from it ends the scan and is
 * returned.
 */
typedef int meta_entry_visitor(void *context, uint64_t parent, const char *name,
			       const struct meta_entry *entry);
int meta_entry_scan(struct meta *meta, uint64_t parent, meta_entry_visitor *visit, void *context);

/* As meta_entry_scan(), but starts at the first name after `after`. */
int meta_entry_scan_after(struct meta *meta, uint64_t parent, const char *after,
			  meta_entry_visitor *visit, void *context);

/* Roughly how many records there are of all kinds. */
uint64_t meta_estimate_records(struct meta *meta);

/* copies.h has the records of cached copies. */

/* The totals of all copies, saved so that a mount need not count them. */
struct meta_totals {
	uint64_t files, bytes;
};

/* Returns -ENOENT unless the database was last closed cleanly. */
int meta_totals_get(struct meta *meta, struct meta_totals *totals);
void meta_totals_put(struct meta *meta, const struct meta_totals *totals);

/* Pinned files */

struct meta_pin {
	uint64_t size;
	unsigned reasons; /* as in pins.h; with none, the record is deleted */
};

void meta_pin_put(struct meta *meta, uint64_t id, const struct meta_pin *pin);

typedef int meta_pin_visitor(void *context, uint64_t id, const struct meta_pin *pin);
int meta_pin_scan(struct meta *meta, meta_pin_visitor *visit, void *context);

/* The engine's rows about cached files. */
struct ledger meta_ledger(struct meta *meta);

/* The engine's state: a stream of any length, replaced as a whole. One thread at a time. */

struct meta_stream;

int meta_stream_open(struct meta *meta, bool writing, struct meta_stream **stream);
/* Reads from a struct meta_stream. The signature is that of engine_read_fn. */
int meta_stream_read(void *stream, void *bytes, size_t count);
/* Writes to a struct meta_stream. The signature is that of engine_write_fn. */
int meta_stream_write(void *stream, const void *bytes, size_t count);
/* What was written replaces the old state only with `commit`. */
void meta_stream_close(struct meta_stream *stream, bool commit);

/* The accesses, in numbered blocks. One thread at a time may append and trim. */

struct meta_access {
	int64_t time; /* nanoseconds since the epoch; microseconds are kept */
	uint64_t id, size;
	uint32_t reader, group;
	uint32_t partition; /* the partition's tag */
	bool hit;
	bool prefetched; /* the access hit because the file had been prefetched */
	bool divided;	 /* an open of a file whose extents have accesses of their own */
};

#define META_SERIES_BLOCK 512 /* accesses at most */

struct meta_series {
	uint64_t first, end; /* blocks */
	uint64_t bytes;
};

struct meta_series meta_series_get(struct meta *meta);
/* Adds a block, if `count` is not 0, and drops the oldest until all take at most `limit` bytes. */
void meta_series_append(struct meta *meta, const struct meta_access *accesses, size_t count,
			uint64_t limit);
/* Reads one block, and returns how many accesses it has. */
ssize_t meta_series_read(struct meta *meta, uint64_t block,
			 struct meta_access accesses[META_SERIES_BLOCK]);
