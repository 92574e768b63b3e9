/*
 * The index says which files are cached. The records in the database are the full list. RAM holds
 * only the copies that are in use or were recently, and such a copy overrides its record.
 */
#pragma once

#include <larder/base/table.h>
#include <larder/meta/copies.h>
#include <larder/store/copy.h>
#include <larder/store/eviction.h>

struct index {
	struct table copies; /* by id */
	struct list idle;    /* copies without a user, least recently used first */
	size_t idle_count;
	struct list dropped;	      /* copies that have left the cache, but still have a user */
	struct table invalid_records; /* ids whose records could not be removed or replaced */
	bool all_void; /* an id could not be added to `invalid_records`, so trust no record */

	/*
	 * An eviction reads and deletes its victim's record without the store lock, so that hits do
	 * not queue behind the database. `reading` and `deleting` are the victim's id during those
	 * steps, and otherwise 0.
	 */
	uint64_t reading;     /* cleared by any thread that may have changed the record */
	uint64_t deleting;    /* a thread that wants this record first waits for `deletion` */
	struct lock deletion; /* held during the delete; guards `deletion_error` */
	int deletion_error;
};

int index_init(struct index *index);	/* needs no lock */
void index_finish(struct index *index); /* needs no lock */

/* Returns the file's copy if it is in RAM, or NULL. This adds no user. */
struct copy *index_find(const struct store *store, uint64_t id);
struct copy_summary index_summarize(uint64_t id, const struct meta_copy *record);
/* Summarises a file's copy without loading it. Returns -ENOENT if the file is not cached. */
int index_peek(struct store *store, uint64_t id, struct copy_summary *summary);
/* Returns the bytes that a file's copy takes on disk, or 0 if index_peek() fails. */
uint64_t index_bytes(struct store *store, uint64_t id);

/* Finds or loads a file's copy, and adds a user. Returns -ENOENT if the file is not cached. */
int index_use(struct store *store, uint64_t id, struct copy **copy);
/* Creates an empty copy with one user, for a file that has no copy. */
int index_use_new(struct store *store, uint64_t id, const struct version *version,
		  struct copy **copy);
/* As index_use_new(), but the copy is dropped from the start, so the file may have another. */
int index_use_dropped(struct store *store, uint64_t id, const struct version *version,
		      struct copy **copy);
/* Removes a user. With the last one, a copy that is dropped or empty is freed. */
void index_unuse(struct copy *copy);

/* Takes a copy out of the cache. Its file goes to the trash when its last user leaves. */
void index_drop(struct copy *copy);
/* Drops a file's copy, if it has one, even if the record cannot be read. */
void index_drop_id(struct store *store, uint64_t id);

/* Eviction's index_use(). Needs the engine lock too, and releases the store lock during I/O. */
int index_use_victim(struct store *store, uint64_t id, struct copy **copy);
/*
 * Eviction's index_drop(), which posts no size event for the file itself. Needs the engine lock
 * too, and releases the store lock during I/O.
 */
void index_evict(struct copy *copy);

/* Calls records_write(). `copy->recorded` tells whether that worked. */
void index_put_records(struct copy *copy, bool with_holes);
/* Deletes the copy's own record, so that the others do not count until it is written again. */
void index_delete_record(struct copy *copy);
/* Deletes all records of a copy that is about to lose its bytes, or to leave the cache. */
void index_erase_records(struct copy *copy);
/* Whether the database may hold an outdated record of this file, which must be ignored. */
bool index_record_is_void(struct store *store, uint64_t id);
