/*
 * Lock order: the keeper's `engine_lock`, the tree's lock or a copy's `io`, then the store's
 * `lock`. Unless it says otherwise, a function declared here needs `lock` held and keeps it.
 */
#pragma once

#include <errno.h>
#include <pthread.h>

#include <larder/base/clock.h>
#include <larder/base/list.h>
#include <larder/base/lock.h>
#include <larder/base/machine.h>
#include <larder/base/pool.h>
#include <larder/base/table.h>
#include <larder/engine/engine.h>
#include <larder/meta/meta.h>
#include <larder/store/copy.h>
#include <larder/store/history.h>
#include <larder/store/store.h>

#include "chunk.h"
#include "disk.h"

#define SAVE_INTERVAL (60 * SECOND)

/* One reader's way through a file. */
struct cursor {
	uint64_t end; /* of its furthest read */
	uint64_t run; /* bytes it has read in a row */
};

#define CURSORS 4

/* What has happened to a copy since it was last woken. */
struct visit {
	struct cursor cursors[CURSORS];
	uint64_t consumed;
	int64_t sweep_at;      /* when to start on the rest of the file; 0 before the first read */
	uint64_t sweep_next;   /* a chunk */
	int64_t refused_until; /* there was no room, so stream until then */
	bool sweeping;
	int failed; /* the error of the last fetch, after which only demands are fetched */
	unsigned damages;
};

/* Guarded by the store's lock. */
struct copy {
	struct store *store;
	uint64_t id;
	struct table_link index_link;
	bool indexed;		    /* until it is dropped */
	struct list link;	    /* in index.idle or index.dropped */
	unsigned users;		    /* its opener, and checks */
	struct copy_source *source; /* while open */

	/* Held while the file is written, or read for its checksums. */
	struct lock io;
	uint64_t edits; /* odd while one is under way */

	struct meta_copy record; /* chunks past record.chunk_count are absent */
	uint64_t present;	 /* chunks */
	uint64_t extent;
	uint64_t reported_bytes; /* what the engine was last told */
	bool recorded, unsaved;
	bool editing; /* the version is not final */
	bool streamed;
	bool guessed; /* prefetched, and not yet opened */

	struct list fetches;
	pthread_cond_t fetched;
	unsigned pending; /* fetches that are queued or running */
	unsigned held;	  /* and those that are done, whose bytes wait in RAM */
	bool awake, unconfirmed, finishing;
	unsigned wanted_whole; /* by this many calls of copy_fetch() */
	int64_t landed;	       /* when the last chunk did */
	struct visit visit;
	struct list sweep_link; /* in fetcher.sweeps */
};

enum fetch_state {
	FETCH_QUEUED,
	FETCH_RUNNING,
	FETCH_DONE
};

/* In place of a chunk: save the copy's record and have it confirmed. */
#define FETCH_FINISH UINT64_MAX

struct fetch {
	struct copy *copy;
	uint64_t index;
	enum fetch_state state;
	struct list queue_link;
	struct list copy_link; /* for as long as readers may use it */
	unsigned references;   /* the worker's or the copy's, and each waiting reader's */
	bool urgent;
	bool spoiled; /* an edit overtook it, or nobody wants it any more */
	bool in_ram;  /* counted in fetcher.in_ram */
	int error;
	struct backing_data data;
	size_t served;
};

struct fetcher {
	struct list urgent, background;
	struct list sweeps; /* awake copies, by visit.sweep_at */
	struct pool pool;
	unsigned running_background;
	unsigned in_ram; /* fetches whose bytes are not bound for the disk */
	bool halted;
};

struct index {
	struct table copies; /* by id */
	struct list idle;    /* closed copies, least recently used first */
	size_t idle_count;
	struct list dropped;
	struct table void_records; /* ids whose records could not be removed or replaced */
	bool all_void;		   /* there was no memory to note one */

	/*
	 * An eviction reads and deletes a record without the store's lock, or hits would queue
	 * behind it. These are that record's id meanwhile, and otherwise 0.
	 */
	uint64_t reading;     /* cleared if the record may have changed */
	uint64_t deleting;    /* whoever wants the record waits for `deletion` */
	struct lock deletion; /* taken after the store's lock; guards the next */
	int deletion_error;
};

/* A cached file. */
struct holding {
	uint64_t id, serial, bytes;
	uint32_t partition;
};

#define HOLDINGS_BATCH 256
#define HOLDINGS_END   UINT64_MAX

struct holdings {
	struct holding list[HOLDINGS_BATCH];
	size_t count;
	uint64_t next; /* the id to go on from, or HOLDINGS_END */
};

struct survey {
	uint64_t next;	/* the first id that has not been counted */
	unsigned shelf; /* the first that has not been swept */
	bool must_sweep, done, failed;
	pthread_cond_t ended;
	uint64_t prints[DISK_SHELVES]; /* sums of hashes of the files that should be there */
};

struct space {
	uint64_t capacity, block_size;
	uint64_t used;	    /* on disk or reserved, the trash included */
	uint64_t unwritten; /* reserved, and not yet seen by statvfs */
	uint64_t trash_bytes;
	struct list trash, requests;
	pthread_cond_t answered;
	bool leaked; /* a file could not be removed */
};

struct pins {
	struct lock admission; /* taken before `lock`, while files are checked for room and held */
	struct table table;
	struct list due, failed;
	int64_t retry_at; /* for those that failed */
	uint64_t claimed; /* bytes, of the held files too */
	uint64_t pinned_bytes, pinned_files;
};

struct event {
	enum {
		EVENT_ACCESS,
		EVENT_SIZE,
		EVENT_SUGGESTION
	} kind;
	enum engine_predictor predictor; /* of a suggestion */
	struct meta_access access;	 /* otherwise only the id, and a suggestion's size */
	bool pinned;			 /* an access that is recorded, and kept from the engine */
};

struct keeper {
	struct lock engine_lock; /* guards this group, in place of the store's lock */
	struct engine *engine;
	struct prefetcher prefetcher;
	uint64_t capacity; /* what the pins leave to the engine */
	bool loaded, unsaved;

	pthread_t thread;
	pthread_cond_t wake;
	bool started, begun, stopping, urgent;
	struct event *events, *spare_events;
	size_t event_count;
	uint64_t audit_next; /* the engine is yet to be told of the files from this id on */
	/* What the engine last said. */
	const char *active_policy;
	struct engine_prefetch_counts prefetch_counts;
	struct curve curve;
};

struct series {
	/* Guarded by the engine lock. */
	struct meta_access block[META_SERIES_BLOCK];
	size_t count;
	int64_t write_due;

	/* A ring, guarded by the store's lock. */
	struct history_interval intervals[HISTORY_INTERVALS];
	uint64_t interval_count;
};

struct ticker {
	/* Guarded by the keeper's `engine_lock`. */
	pthread_t thread;
	pthread_cond_t wake, ranked;
	bool started, stopping;
	bool ranking_wanted;
	struct machine machine;
	uint64_t opens; /* hits and misses, when `fans` was made */

	/* Guarded by the store's lock. */
	char *fans; /* in JSON, or NULL */
	uint64_t script_errors;
};

enum store_purpose {
	STORE_TO_MOUNT,
	STORE_TO_REPAIR,
	STORE_TO_READ
};

struct store {
	/* Constant. */
	struct cachedir *dir; /* NULL if nothing is cached */
	struct backing *backing;
	struct meta *meta;
	enum store_purpose purpose;
	/* What recovery found and mended. */
	bool database_was_damaged;
	uint64_t swept_orphans;

	struct lock lock; /* guards all below */
	struct config config;
	struct index index;
	struct survey survey;
	struct fetcher fetcher;
	struct space space;
	struct pins pins;
	struct keeper keeper;
	struct store_partitions partitions;
	struct series series;
	struct ticker ticker;
	struct leavers *leavers; /* NULL without a tier */
	uint64_t hits, misses, fetched_bytes, cached_files, evictions, cleanups;
	struct disk_reads {
		uint64_t bytes;
		int64_t time;
	} disk_reads; /* long ones, since their speed was last taken */
	int64_t last_complaint;
};

static inline uint64_t store_blocks(const struct store *store, uint64_t bytes)
{
	return round_up(bytes, store->space.block_size);
}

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

/* store.c; the first two without the lock */
int store_load(struct cachedir *dir, const struct config *config, enum store_purpose purpose,
	       struct store **store, struct problem *problem);
void store_unload(struct store *store);
void store_complain(struct store *store, const char *doing, int error);

/* index.c */
int index_init(struct index *index);
void index_finish(struct index *index);
/* Only if it is in RAM. */
struct copy *index_find(const struct store *store, uint64_t id);
/* These may read its record. -ENOENT if it is not cached. */
int index_peek(struct store *store, uint64_t id, struct holding *holding);
uint64_t index_bytes(struct store *store, uint64_t id);
/* Both give the copy one more user. */
int index_use(struct store *store, uint64_t id, struct copy **copy);
int index_use_new(struct store *store, uint64_t id, const struct version *version,
		  struct copy **copy);
void index_unuse(struct copy *copy);
/* Takes it out of the cache; its file goes with its last user. */
void index_drop(struct copy *copy);
void index_drop_id(struct store *store, uint64_t id);
/* To use and to drop for the engine, which is not told. They need its lock, and drop the store's.
 */
int index_use_victim(struct store *store, uint64_t id, struct copy **copy);
void index_evict(struct copy *copy);
void index_put_record(struct copy *copy);
void index_delete_record(struct copy *copy);
bool index_record_is_void(struct store *store, uint64_t id);

/* holdings.c */

/* The next records, from the id `from` on. */
int holdings_read(struct store *store, uint64_t from, struct holdings *batch);
/* Lets others have the lock. */
void holdings_pause(struct store *store);
/* Without the lock. The ids that have bytes, in order, for the caller to free. */
ssize_t holdings_list(struct store *store, uint64_t **ids);
int holdings_compare_ids(const void *a, const void *b);

/* survey.c */
void survey_begin(struct store *store, bool after_clean_stop);
/* Drops the lock. With a deadline other than FOREVER, it leaves long work undone. */
int survey_advance(struct store *store, int64_t deadline);
/* Until it is done or has failed, or -EINTR. Drops the lock. */
int survey_await(struct store *store);
/* The copy has been read from its record, or is about to leave RAM. */
void survey_note_load(const struct copy *copy, bool loaded);

/* copy.c */
struct disk_file copy_file(const struct copy *copy);
bool copy_may_keep(const struct copy *copy, uint64_t size);
int copy_grow_record(struct copy *copy, uint64_t chunks);
void copy_set_chunk(struct copy *copy, uint64_t index, uint64_t checksum);
void copy_set_bytes(struct copy *copy, uint64_t bytes);
void copy_reset(struct copy *copy);
void copy_note_damage(struct copy *copy, const char *doing, int error);
void copy_save(struct copy *copy);

/* checksums.c; with the copy's `io` held, and both drop the lock meanwhile */
int checksums_verify(struct copy *copy);
void checksums_update(struct copy *copy);

/* space.c */
void space_init(struct store *store);
/* Past the high watermark. */
bool space_is_high(const struct store *store);
/* Above cache.min_free. */
uint64_t space_left_on_disk(const struct store *store);
/* May drop the lock. Every reservation is ended by space_settle(). */
int space_reserve(const struct copy *copy, uint64_t bytes);
void space_settle(struct store *store, uint64_t reserved);
/* Hands a file and its share of space.used to the trash. */
void space_discard(struct store *store, const struct disk_file *file, uint64_t bytes);
bool space_is_in_trash(struct store *store, const struct disk_file *file);
/* These need the engine lock too, and drop the store's. */
void space_empty_trash(struct store *store);
void space_serve(struct store *store);

/* pins.c */
int pins_load(struct store *store);
void pins_finish(struct store *store);
/* Whether the file is pinned or held. */
bool pins_cover(const struct store *store, uint64_t id);
/* The file's copy has changed or gone. */
void pins_note_change(struct store *store, uint64_t id);
/* The part of `capacity` that is the engine's. */
uint64_t pins_leave(const struct store *store, const struct config *config, uint64_t capacity);
int pins_check_capacity(const struct store *store, uint64_t capacity, struct problem *problem);

/* keeper.c; the first three without the lock */
int keeper_start(struct store *store, struct problem *problem);
int keeper_configure(struct store *store, const struct config *config, uint64_t capacity,
		     struct problem *problem);
void keeper_stop(struct store *store);
void keeper_wake(struct store *store);
/* On the keeper's thread; drops the lock. Returns the bytes freed. */
uint64_t keeper_evict(struct store *store, uint64_t id, uint64_t bytes);

/* ticker.c; without the lock */
int ticker_start(struct store *store, struct problem *problem);
void ticker_stop(struct store *store);
/* These need `engine_lock`, and drop it briefly while a script orders the victims. */
void ticker_begin(struct store *store);
void ticker_await_ranking(struct store *store, bool short_of_room);

/* events.c */
int events_init(struct keeper *keeper);
void events_post(struct store *store, const struct event *event);
void events_post_size(struct store *store, uint64_t id);
/* With the engine lock held too. Drops the lock. */
void events_deliver(struct store *store);

/* host.c; all but the first with the engine lock held, and none with the store's */
struct engine_host host_for(struct store *store);
/* As the engine is to see it: none for a pinned file. Negative if it cannot be told. */
int64_t host_cached_bytes(struct store *store, uint64_t id);
void host_take_suggestion(struct store *store, const struct event *event);
void host_tell_speeds(struct store *store);
void host_tell_capacity(struct store *store, uint64_t capacity);

/* state.c; likewise */
void state_load(struct store *store);
/* Returns when to save next. */
int64_t state_save(struct store *store);

/* series.c */
void series_count(struct store *store, const struct meta_access *access);
/* Before any thread has started. */
void series_load(struct store *store);
/* These two need the engine lock, and not the store's. */
void series_record(struct store *store, const struct meta_access *access);
/* Writes what has been recorded if it has waited long enough, or `now`. */
void series_write(struct store *store, bool now);

/* partitions.c; the first without the lock, as engine_host.partition_of() */
uint32_t partitions_tag_of(void *context, uint64_t id);
void partitions_count_open(const struct copy *copy, bool hit);
/* Asks the engine, so it needs the engine lock too. */
void partitions_refresh(struct store *store);

/* fetch.c */
void fetcher_init(struct store *store);
struct fetch *fetch_find(const struct copy *copy, uint64_t index);
/* Finds or starts it; NULL if there is no memory. */
struct fetch *fetch_start(struct copy *copy, uint64_t index, bool urgent);
void fetch_put(struct fetch *fetch);
void fetch_spoil(struct fetch *fetch);
void fetch_spoil_range(struct copy *copy, uint64_t start, uint64_t end);

/* plan.c */
bool plan_is_storing(const struct copy *copy);
/* Returns whether the read continues a long run. */
bool plan_note_read(struct copy *copy, uint64_t offset, size_t count, struct cursor **cursor);
void plan_read_ahead(struct copy *copy, const struct cursor *cursor);
void plan_next(struct copy *copy);
/* Returns when it should next be called. */
int64_t plan_due_sweeps(struct store *store);

/* orphans.c; without the lock */
/* Adds them to `count`. After a failure, the next mount sweeps again. */
int orphans_on_shelf(struct store *store, unsigned shelf, bool remove, uint64_t *count);

/* leavers.c; all need the engine's lock, and the last three need `lock` not to be held */

/* The copy has been evicted, and its file is about to go. May drop the lock. */
void leavers_offer(const struct copy *copy);
/* Before and after each tick. */
void leavers_note_script(struct store *store);
bool leavers_await_judgement(const struct store *store);
/* Drops the engine's lock. */
void leavers_judge_next(struct store *store, const struct engine_tick *tick);
