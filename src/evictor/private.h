/*
 * The evictor's state, and the calls between its files. Unless its comment says otherwise, a
 * function declared here needs the engine lock held and the store lock not held.
 */
#pragma once

#include <errno.h>

#include <larder/base/clock.h>
#include <larder/base/machine.h>
#include <larder/evictor/history.h>
#include <larder/evictor/prefetch.h>
#include <larder/store/eviction.h>

/* The least time between two saves of the engine's state, and so what a crash may lose of it. */
#define SAVE_INTERVAL (60 * SECOND)

/* The accesses that have yet to be written to the database. */
struct series {
	struct meta_access block[META_SERIES_BLOCK];
	size_t count;
	int64_t write_due;
};

struct script_timer {
	pthread_t thread;
	pthread_cond_t wake;   /* the timer's thread waits on this */
	pthread_cond_t ranked; /* the evictor's thread waits on this for a ranking */
	bool started, stopping;
	bool ranking_wanted; /* the script's value() is to order the victims */
	struct machine machine;
	uint64_t opens; /* the sum of hits and misses when the fans were last published */
};

struct evictor {
	/* Constant after evictor_create(). */
	struct store *store;
	struct lock *store_lock;
	struct backing *backing;
	uint64_t block_size;
	pthread_t thread;
	bool started;

	/* Guarded by `engine_lock`. */
	struct lock engine_lock;
	struct engine *engine;
	struct config config; /* equal to the store's */
	uint64_t capacity;    /* what the engine was last told that the pins leave to it */
	bool loaded;	      /* state_load() has run */
	bool unsaved;	      /* the engine may have changed since state_save() */
	uint64_t resync_next; /* the engine is yet to be told the sizes from this id on */
	struct evictor_prefetcher prefetcher;
	struct series series;
	struct script_timer timer;
	struct demotion *demotion; /* NULL unless demotion has been started */

	/* Guarded by `store_lock`, so that a reader need not wait for the engine. */
	bool begun;
	pthread_cond_t begin;
	struct evictor_stats stats;
	double overhead;    /* for history_overhead() */
	struct curve curve; /* the last answer of history_curve() */
	char *fans;	    /* in JSON, or NULL */
};

static inline void assert_engine_locked_only(const struct evictor *evictor)
{
	assert_locked(&evictor->engine_lock);
	assert_unlocked(LOCK_STORE);
}

static inline void assert_both_locked(const struct evictor *evictor)
{
	assert_locked(&evictor->engine_lock);
	assert_locked(evictor->store_lock);
}

/* demotion.c */

/* Whether to keep the next evicted file for demotion_enqueue(). Needs both locks. */
bool demotion_has_room(const struct evictor *evictor);
/* Takes ownership of `copy`, and queues it for where(). Needs both locks. */
void demotion_enqueue(struct evictor *evictor, struct evicted_copy *copy);
/* Notes whether the script has a where(). Call it before and after each engine_tick(). */
void demotion_note_script(struct evictor *evictor);
/* Whether an evicted file waits for where(). */
bool demotion_has_undecided(const struct evictor *evictor);
/* Runs where() for the oldest undecided file. The engine lock is released meanwhile. */
void demotion_decide_next(struct evictor *evictor, const struct engine_tick *tick);

/* events.c */

/* Passes the queued events to the engine. Needs both locks; releases the store lock meanwhile. */
void events_deliver(struct evictor *evictor);

/* host.c */

/* Returns the callbacks for engine_create(). Needs no lock. */
struct engine_host host_for(struct evictor *evictor);
/* Takes the store lock around store_evictable_bytes(). */
int64_t host_cached_bytes(struct evictor *evictor, uint64_t id);
/* Starts the prefetch of a suggested file, if the engine expects that to pay. */
void host_take_suggestion(struct evictor *evictor, const struct store_event *event);
/* Tells the engine the measured speeds of the backing mount and of the cache's disk. */
void host_tell_speeds(struct evictor *evictor);
/* Resizes the engine, if `capacity` is not what it has already. */
void host_tell_capacity(struct evictor *evictor, uint64_t capacity);

/* room.c */

/*
 * Answers every request for room, and evicts until the cache is within its limits. Runs on the
 * evictor's thread with both locks held, and may release either meanwhile.
 */
void room_serve_requests(struct evictor *evictor);

/* script_timer.c */

/* Starts the thread, which idles until script_timer_begin(). Call without a lock. */
int script_timer_start(struct evictor *evictor, struct problem *problem);
/* Ends the thread, if it was started. Call without a lock. */
void script_timer_stop(struct evictor *evictor);
/* Call once the engine is loaded. If the cache is too full, this waits for a first ranking. */
void script_timer_begin(struct evictor *evictor);
/* Waits briefly, with the engine lock released, if the script's value() must order the victims. */
void script_timer_await_ranking(struct evictor *evictor, bool short_of_room);

/* series.c */

/* Counts the accesses of earlier mounts in the store's intervals. */
void series_load(struct evictor *evictor);
/* Adds an access to the block, and writes the block if that fills it. */
void series_record(struct evictor *evictor, const struct meta_access *access);
/* Writes the block to the database if it has waited long enough, or in any case with `now`. */
void series_write(struct evictor *evictor, bool now);

/* state.c */

/* Loads the engine's saved state, and arranges a resync if it may disagree with the store. */
void state_load(struct evictor *evictor);
/* Saves the engine's state if it has changed. Returns when to save next. */
int64_t state_save(struct evictor *evictor);
