/* A copy's state, and the functions that keep its record and its counts in step. */
#pragma once

#include <larder/base/list.h>
#include <larder/base/lock.h>
#include <larder/base/table.h>
#include <larder/chunks/chunk_map.h>
#include <larder/chunks/disk.h>
#include <larder/meta/copies.h>
#include <larder/store/copy.h>

#include "accesses.h"
#include "admission.h"
#include "plan.h"

/* The store lock guards every field that changes. */
struct copy {
	struct store *store;
	uint64_t id;
	struct table_link index_link;
	bool indexed;		    /* false once the copy has been dropped or evicted */
	struct list link;	    /* in index.idle or index.dropped */
	unsigned users;		    /* the opener, and any check or eviction that is at work */
	struct copy_source *source; /* NULL unless the copy is open */

	struct lock io; /* held while the file is written, or read for its checksums */
	uint64_t edits; /* goes up before and after each edit, so it is odd during one */

	struct meta_copy record; /* the fields that tell of other records are as last written */
	struct chunk_map map;
	uint64_t present;	 /* how many chunks hold data or are holes */
	uint64_t length;	 /* the least length of an undamaged file; 0 if there is no file */
	uint64_t reported_bytes; /* copy_own_bytes() as of the last size event */
	uint64_t all_verified;	 /* at most record.verified, and at most that of any extent */
	bool recorded;		 /* the database holds a record of this copy */
	bool unsaved;		 /* `record` has changed since it was last written */
	bool editing;		 /* edits have begun, and the version is not final */
	bool streamed;		 /* no bytes are kept until the copy is closed */
	bool unverified;  /* verifying is due but could not be done, so the file is not read */
	bool prefetched;  /* the file was prefetched, and has not been opened since */
	bool was_refused; /* a chunk has found no room since the copy was opened */

	/* extents.h has the rules. */
	bool divided;	/* the extents are evicted one by one, and have records of their own */
	bool relied_on; /* a handle found the copy complete, and may have no other way to the file
			 */
	bool exposed;	/* the kernel may be reading the file by passthrough, even for an earlier
			   mount */
	uint64_t write_first, write_end; /* the chunks that the holder of `io` is writing */
	unsigned punching;		 /* how many extents are being punched out */
	uint64_t punches;		 /* how many punches have begun */
	uint64_t stored;		 /* bytes that were added since the copy was loaded */
	struct last_open last_open;
	struct admission admission;
	uint64_t expected_holes; /* in bytes */

	struct list fetches;	 /* the fetches that readers may use */
	pthread_cond_t fetched;	 /* broadcast when a fetch ends or is cancelled, or a punch ends */
	unsigned pending;	 /* how many fetches of chunks are queued or running */
	unsigned buffered;	 /* how many finished fetches keep their bytes in RAM */
	uint64_t next_in_order;	 /* the chunk after the one whose fetch was created last */
	bool active;		 /* between copy_activate() and copy_deactivate() */
	bool unconfirmed;	 /* chunks were stored since the source's last confirm() */
	bool finishing;		 /* a FETCH_FINISH is queued or running */
	unsigned wanted_whole;	 /* how many calls of copy_fetch() are waiting */
	unsigned wanted_by_jobs; /* how many of those calls are not prefetches */
	int64_t last_stored;	 /* when a fetched chunk was last written */
	struct activity activity;
	struct account account;
};

static inline uint64_t copy_size(const struct copy *copy)
{
	return copy->record.version.size;
}

static inline bool copy_has(const struct copy *copy, uint64_t index)
{
	return map_chunk(&copy->map, index).checksum != CHUNK_ABSENT ||
	       map_is_hole(&copy->map, index);
}

/* Returns the first chunk from `index` on that the copy lacks. It may lie past the file's end. */
static inline uint64_t copy_next_absent(const struct copy *copy, uint64_t index)
{
	return map_next_absent(&copy->map, index);
}

static inline bool copy_is_complete(const struct copy *copy)
{
	return copy->present == chunk_count(copy_size(copy));
}

/* The bytes that the engine knows under the file's own id, and not under those of its extents. */
static inline uint64_t copy_own_bytes(const struct copy *copy)
{
	return copy->divided && copy->map.count ? 0 : copy->record.bytes;
}

/* Names the copy's present file, for I/O without the lock. Compare the serial afterwards. */
struct disk_file copy_file(const struct copy *copy);
/* Returns the most that the copy can take: the size of the cache, or of its partition. */
uint64_t copy_limit(const struct copy *copy);
/* Whether the copy may keep any bytes on disk if the file is `size` bytes long. */
bool copy_may_keep(const struct copy *copy, uint64_t size);
/* Whether the cache could hold all of the file, without the holes that are known. */
bool copy_fits(const struct copy *copy);
/* Returns how many of the file's bytes the copy has, as data or as holes. */
uint64_t copy_known_bytes(const struct copy *copy);

/* Makes a chunk hold bytes that have just been written. Cannot fail if it holds data already. */
int copy_set_data(struct copy *copy, uint64_t index, struct chunk chunk);
/* Returns what to reserve before adding `bytes`. A copy of nothing but holes takes one block. */
uint64_t copy_space_for(const struct copy *copy, uint64_t bytes);
/*
 * Call after a change to the map, for which `reserved` bytes were reserved. Brings the counts and
 * the space in use up to date, and resets a copy that has no chunk left.
 */
void copy_account(struct copy *copy, uint64_t reserved);
/* Whether the evictor should hear of a change of size. Small writes are not worth an event each. */
bool copy_is_worth_reporting(const struct copy *copy, uint64_t reported, uint64_t bytes);
/* Notes that a chunk found no room, so that the file is streamed for a while. */
void copy_note_refusal(struct copy *copy);
/* Throws away the copy's bytes, record and fetches. The copy goes on under a new serial. */
void copy_reset(struct copy *copy);
/* Logs a failure of the copy's file, and resets the copy. */
void copy_note_damage(struct copy *copy, const char *doing, int error);
/* Writes the record if it has changed, unless the copy is empty, dropped or being edited. */
void copy_save(struct copy *copy);
/* As copy_save(), but an open copy's new holes wait for the next save, since they may be many. */
void copy_checkpoint(struct copy *copy);
