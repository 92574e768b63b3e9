/* A copy's state, and the functions that keep its record and its counts in step. */
#pragma once

#include <larder/base/list.h>
#include <larder/base/lock.h>
#include <larder/base/table.h>
#include <larder/meta/meta.h>
#include <larder/store/copy.h>

#include "chunk.h"
#include "disk.h"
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

	struct meta_copy record; /* chunks from record.chunk_count on are absent */
	uint64_t present;	 /* how many chunks are on disk */
	uint64_t extent;	 /* the least length of an undamaged file; 0 if there is no file */
	uint64_t reported_bytes; /* record.bytes as of the last size event */
	bool recorded;		 /* the database holds a record of this copy */
	bool unsaved;		 /* `record` has changed since it was last written */
	bool editing;		 /* edits have begun, and the version is not final */
	bool streamed;		 /* no bytes are kept until the copy is closed */
	bool unverified; /* verifying is due but could not be done, so the file is not read */
	bool prefetched; /* the file was prefetched, and has not been opened since */

	struct list fetches;	/* the fetches that readers may use */
	pthread_cond_t fetched; /* broadcast when a fetch ends or is cancelled */
	unsigned pending;	/* how many fetches of chunks are queued or running */
	unsigned buffered;	/* how many finished fetches keep their bytes in RAM */
	uint64_t next_in_order; /* the chunk after the one whose fetch was created last */
	bool active;		/* between copy_activate() and copy_deactivate() */
	bool unconfirmed;	/* chunks were stored since the source's last confirm() */
	bool finishing;		/* a FETCH_FINISH is queued or running */
	unsigned wanted_whole;	/* how many calls of copy_fetch() are waiting */
	int64_t last_stored;	/* when a fetched chunk was last written */
	struct activity activity;
	struct list fill_link; /* in fetcher.fills */
};

static inline uint64_t copy_size(const struct copy *copy)
{
	return copy->record.version.size;
}

static inline bool copy_has(const struct copy *copy, uint64_t index)
{
	return index < copy->record.chunk_count && copy->record.checksums[index] != CHUNK_ABSENT;
}

static inline bool copy_is_complete(const struct copy *copy)
{
	return copy->present == chunk_count(copy_size(copy));
}

/* Names the copy's present file, for I/O without the lock. Compare the serial afterwards. */
struct disk_file copy_file(const struct copy *copy);
/* Whether the copy may keep bytes on disk if the file is `size` bytes long. */
bool copy_may_keep(const struct copy *copy, uint64_t size);
/* Extends the record to at least `chunks` checksums. The new chunks are absent. */
int copy_grow_record(struct copy *copy, uint64_t chunks);
/* Sets a chunk's checksum, or CHUNK_ABSENT or CHUNK_EDITED. The record must reach that far. */
void copy_set_chunk(struct copy *copy, uint64_t index, uint64_t checksum);
/* Sets the copy's bytes on disk, and tells the evictor. The caller adjusts space.used. */
void copy_set_bytes(struct copy *copy, uint64_t bytes);
/* Throws away the copy's bytes, record and fetches. The copy goes on under a new serial. */
void copy_reset(struct copy *copy);
/* Logs a failure of the copy's file, and resets the copy. */
void copy_note_damage(struct copy *copy, const char *doing, int error);
/* Writes the record if it has changed, unless the copy is empty, dropped or being edited. */
void copy_save(struct copy *copy);
