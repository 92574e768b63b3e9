/*
 * The store's interface to its evictor, and to nobody else. A store has at most one evictor. The
 * store never calls it: it queues events and requests for room, and wakes the evictor's thread.
 *
 * The evictor deals in objects. An object is a file or an extent, and extent.h tells their ids
 * apart. A divided file is no object itself, except while it counts as prefetched.
 *
 * Call every function here with store_lock() held, unless its comment says otherwise. Where a
 * function releases the lock meanwhile, any state of the store may have changed on its return.
 */
#pragma once

#include <larder/base/list.h>
#include <larder/base/lock.h>
#include <larder/base/version.h>
#include <larder/chunks/evicted.h>
#include <larder/chunks/extent.h>
#include <larder/hits/intervals.h>
#include <larder/meta/meta.h>
#include <larder/store/store.h>

/* Returns the store lock, and needs no lock itself. The evictor may guard its own state with it. */
struct lock *store_lock(struct store *store);

/* The evictor's life */

/* Starts the queueing of events and requests. Without an evictor, what does not fit is refused. */
int store_attach_evictor(struct store *store);
/* Cuts the recovery scan short, and makes store_await_work() return false from now on. */
void store_stop_evictor(struct store *store);
/* Ends the queueing, once the evictor's threads have ended. Harmless if none was attached. */
void store_detach_evictor(struct store *store);

/* Makes the present or the next call of store_await_work() return at once. */
void store_wake_evictor(struct store *store);
/*
 * Sleeps, with the lock released, until a wake-up or `deadline` by clock_monotonic(). Returns false
 * if the evictor is to stop.
 */
bool store_await_work(struct store *store, int64_t deadline);

/*
 * Runs the rest of the recovery scan, which can take minutes, and logs a failure. Returns false if
 * store_stop_evictor() cut the scan short. Call without the lock.
 */
bool store_finish_recovery(struct store *store);
/* Goes on with a recovery scan that has failed, if there is one. Releases the lock meanwhile. */
void store_retry_recovery(struct store *store);
/*
 * Reports that the engine has loaded its state, in which the files add up to `bytes`. Returns
 * whether that state can be trusted to list exactly the files that can be evicted.
 */
bool store_note_engine_loaded(struct store *store, uint64_t bytes);

/* Events */

struct store_event {
	enum {
		STORE_EVENT_ACCESS,    /* a file was opened for reading, or an extent was read */
		STORE_EVENT_SIZE,      /* store_evictable_bytes() may have changed for an object */
		STORE_EVENT_SUGGESTION /* posted by the evictor, to be ordered among the others */
	} kind;
	unsigned predictor;	   /* of a suggestion; the store does not interpret it */
	uint32_t count;		   /* the event holds for this many ids in a row */
	struct meta_access access; /* a size event has only the id, a suggestion the size too */
	bool pinned;		   /* the access was to a pinned file */
};

/* Queues an event. If the queue is too full the event is dropped, so this never waits. */
void store_post_event(struct store *store, const struct store_event *event);
/* Queues a size event, marks the file's pin as due, and wakes the evictor if it may have work. */
void store_post_size(struct store *store, uint64_t id);
/* As store_post_size(), for `count` extents of one file from `id` on. */
void store_post_sizes(struct store *store, uint64_t id, uint32_t count);
/* Posts size events for a file and for all of its extents. */
void store_post_all_sizes(struct store *store, uint64_t id);
/* Empties the queue and returns its length. `*events` stays valid until the next call. */
size_t store_take_events(struct store *store, const struct store_event **events);
/* Returns whether a size event has been dropped since the last call. */
bool store_take_overflow(struct store *store);

/* What is cached */

/* A copy's record without its version and checksums. */
struct copy_summary {
	uint64_t id, serial;
	uint64_t bytes;	    /* on disk */
	uint32_t partition; /* its tag */
	bool divided;	    /* the bytes are those of its extents */
	bool complete;
};

#define SUMMARY_BATCH 256
#define SUMMARIES_END UINT64_MAX

struct summary_batch {
	struct copy_summary list[SUMMARY_BATCH];
	size_t count;
	uint64_t next; /* the id at which the next batch starts, or SUMMARIES_END */
};

/*
 * Lists the objects from the id `from` on, each with its id and its store_evictable_bytes(). If
 * `from` is 0, this also posts size events for each copy whose records are missing or behind.
 */
int store_read_evictable(struct store *store, uint64_t from, struct summary_batch *batch);
/* Returns an object's bytes on disk, 0 if it is pinned or not cached, or a negative errno. */
int64_t store_evictable_bytes(struct store *store, uint64_t id);
/* As store_evictable_bytes(), for a file together with its extents. */
int64_t store_evictable_file_bytes(struct store *store, uint64_t id);
/* Summarises a file's copy. All but the id is 0 if the file is not known to be cached. */
struct copy_summary store_summary_of(struct store *store, uint64_t id);
/* Whether the file is pinned, or held by pins_hold(). */
bool store_is_pinned(const struct store *store, uint64_t id);

/* Lists the ids of the cached files, and returns how many. Call without the lock; free `*ids`. */
ssize_t store_list_cached(struct store *store, uint64_t **ids);
/* The order of store_list_cached(), for bsearch(). Needs no lock. */
int store_compare_ids(const void *a, const void *b);

/* Making room */

/* A thread's wish to write `bytes` more to the object `id`. */
struct room_request {
	uint64_t id, bytes;
	bool new_file; /* the write needs an inode too */
};

/* Returns the oldest request, or NULL. The request stays valid until it is answered. */
const struct room_request *store_next_request(struct store *store);
/* Answers the oldest request. If it is `granted`, its bytes are reserved. */
void store_answer_request(struct store *store, bool granted);
/* Returns the bytes to evict before `request` fits within cache.size and cache.min_free. */
uint64_t store_shortfall(const struct store *store, const struct room_request *request);
/* Whether the bytes in use exceed cache.high_watermark. */
bool store_is_above_watermark(const struct store *store);

/*
 * Moves a file to the trash, or punches an extent out of its file. Returns 0 if the object is no
 * longer cached, and -EBUSY if it is pinned, is in use or has an unreadable record. An open file is
 * in use, but its extents mostly are not. Unless `kept` is NULL, `*kept` gets the evicted object,
 * for the caller to free; it is left alone if there is none to be had. Needs the engine lock too,
 * and releases the store lock meanwhile.
 */
int store_evict(struct store *store, uint64_t id, struct evicted_copy **kept);
/*
 * Unlinks the files in the trash, and releases the store lock meanwhile. While an evictor is
 * attached, this needs the engine lock too, which keeps a second caller out.
 */
void store_empty_trash(struct store *store);

/* Settings and counters */

/* Returns the part of the capacity that the pins leave to the engine. It is 1 if they take all. */
uint64_t store_engine_capacity(const struct store *store);
/*
 * Refuses settings that shrink the cache below its pins. Otherwise `*engine_capacity` is what
 * store_engine_capacity() would be under `config`.
 */
int store_check_config(const struct store *store, const struct config *config,
		       uint64_t *engine_capacity, struct problem *problem);
/* Puts into effect the settings that store_check_config() has accepted. */
void store_apply_config(struct store *store, const struct config *config);
/* Names the partitions in which opens are counted. A tag that stays keeps its counts. */
void store_set_partitions(struct store *store, const uint32_t *tags, size_t count);

/* Does the work of store_stats() for a caller that holds the lock. */
void store_stats_locked(struct store *store, struct store_stats *stats);
/* Returns the speed of the disk in bytes a second, or 0 until enough more has been read from it. */
double store_take_disk_speed(struct store *store);

/* Counts an access in its interval. The store does this itself for the accesses of this mount. */
void store_count_access(struct store *store, const struct meta_access *access);
/* Copies out the latest intervals that had any access, oldest first. Returns how many. */
size_t store_intervals(struct store *store, struct history_interval intervals[HISTORY_INTERVALS]);
