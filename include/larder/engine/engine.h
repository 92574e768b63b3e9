/*
 * Decides what a cache keeps and fetches: access events in, evictions and prefetches out. The same
 * code runs in a mount and in the simulator, so it knows nothing of files, threads or the clock.
 * One thread at a time may use an engine, and the host's functions must not call back into it.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <larder/base/ledger.h>
#include <larder/base/problem.h>
#include <larder/config/config.h>
#include <larder/config/partition.h>
#include <larder/model/curve.h>
#include <larder/model/fans.h>

/* Until the host says otherwise: nanoseconds, and bytes a second. */
#define ENGINE_LINK_LATENCY 10000000
#define ENGINE_LINK_SPEED   1e8
#define ENGINE_CACHE_SPEED  1e9

struct engine;

struct engine_host {
	void *context;
	/* Drop this file. -EBUSY if it is in use: it stays, and the engine picks another. */
	int (*evict)(void *context, uint64_t id);
	/*
	 * Start fetching this file, and do not wait. After a 0, call engine_admit() as it lands, or
	 * engine_forget() if it never will. -EAGAIN: no more for now. -ENOENT: it no longer exists.
	 * Any other error passes over it. Without this function the engine learns no sequences.
	 */
	int (*prefetch)(void *context, uint64_t id);
	/* Optional. The tag of a file that is to be admitted; asked only with partitions. */
	uint32_t (*partition_of)(void *context, uint64_t id);
	/*
	 * Optional: the lock that guards the engine. It is released while a script runs, and other
	 * threads may then call anything that neither runs a script nor destroys the engine.
	 */
	void (*lock)(void *context);
	void (*unlock)(void *context);
	struct ledger ledger;	   /* optional, for the policy lcmp */
	uint32_t files_a_cleaning; /* roughly the most that one engine_clean() evicts, or 0 */
	bool without_curve;	   /* neither engine_curve() nor engine_fans() will be asked for */
};

struct engine_access {
	int64_t time; /* nanoseconds */
	uint64_t id;
	uint64_t size;	 /* of the whole file, as it would count against the capacity */
	uint32_t reader; /* the calling thread */
	uint32_t group;	 /* its parent, or 0. A new reader carries on from its group's last file. */
	uint32_t partition; /* its tag */
};

/* Uses the watermarks and the [policy], [prefetch] and [partition] sections of `config`. */
int engine_create(const struct config *config, uint64_t capacity, const struct engine_host *host,
		  struct engine **engine, struct problem *problem);
void engine_destroy(struct engine *engine);

/* Takes new settings and keeps the files. On failure nothing changes. */
int engine_configure(struct engine *engine, const struct config *config, uint64_t capacity,
		     struct problem *problem);

/* The same when only the capacity has changed. */
int engine_resize(struct engine *engine, const struct config *config, uint64_t capacity);

/* Each value of policy.name in turn, then NULL. */
const char *engine_policy_name(size_t index);

/* Whether policy.name is known, and policy.script compiles. */
int engine_check_config(const struct config *config, struct problem *problem);

/*
 * A file was asked for; returns whether the engine holds it. After a miss, a host that wants the
 * file calls engine_make_room() and engine_admit(), though other events may come in between.
 */
bool engine_access(struct engine *engine, const struct engine_access *access);

/*
 * Evicts until `bytes` are freed or only busy files are left, and returns the bytes freed. `id` is
 * the file that the room is for, or 0. A file whose partition has had its share gets no room at the
 * cost of what the others have earned.
 */
uint64_t engine_make_room(struct engine *engine, uint64_t id, uint64_t bytes);

/* The file now takes `size` bytes of the cache: it is new, or it changed size. Evicts nothing. */
int engine_admit(struct engine *engine, uint64_t id, uint64_t size);

/* The file left the cache, and not by eviction. If the engine does not hold it, nothing changes. */
void engine_forget(struct engine *engine, uint64_t id);

/*
 * Above the high watermark, evicts down to the low one; and likewise in a partition that is above
 * its max_size. Returns whether it evicted anything.
 */
bool engine_clean(struct engine *engine);
/* Whether that stopped at host.files_a_cleaning, and is to be called again. */
bool engine_is_cleaning(const struct engine *engine);

uint64_t engine_held_bytes(const struct engine *engine);

/* The policy that picks victims at the moment, in the fullest partition. A static string. */
const char *engine_active_policy(const struct engine *engine);

/* Guesses are in no partition. */
struct engine_partition {
	char name[32];
	uint32_t tag;
	uint64_t bytes, files, share, evictions;
	const char *policy; /* the active one; static */
};

/* Fills up to PARTITIONS_MAX, the default last, and returns how many: 0 if the config has none. */
size_t engine_partitions(const struct engine *engine, struct engine_partition *list);

/*
 * What a miss costs: its latency in nanoseconds, and the speed after that. For policy.goal=time and
 * for prefetching. Call it as often as you like, with smoothed values.
 */
void engine_set_link(struct engine *engine, int64_t latency, double bytes_per_second);

/* How fast a cached file is read. */
void engine_set_cache_speed(struct engine *engine, double bytes_per_second);

/*
 * A prefetched file is a guess until its first access. It takes room, but the policy does not see
 * it. It is the last to be evicted while its use is still expected, and the first after that.
 */
enum engine_predictor {
	ENGINE_BY_CHAIN,	 /* the engine's own */
	ENGINE_BY_PEERS,	 /* the host's: what the chain of another machine expects */
	ENGINE_BY_STREAM,	 /* the host's: among a reader's next few dozen files */
	ENGINE_BY_SHUFFLED_SCAN, /* the host's: one of many that are wanted in no known order */
	ENGINE_PREDICTORS
};

/*
 * Looks ahead for each reader that has moved since the last call, and asks the host for the files
 * that are worth fetching. Call it after each batch of accesses.
 */
void engine_prefetch(struct engine *engine);

/*
 * The host is prefetching this file by itself. Call it before the file's engine_admit(), and go on
 * as after host.prefetch(). -EEXIST: it is cached, or a guess already, which is then expected anew.
 * -ENOMEM: there are too many guesses.
 */
int engine_announce(struct engine *engine, uint64_t id, enum engine_predictor predictor);

/* Whether the expected gain is positive, for a file that has this chance of being read soon. */
bool engine_worth_prefetching(const struct engine *engine, uint64_t size, double probability);

/* False after too many of its guesses went unused; true again after some are used, or a while. */
bool engine_predictor_pays(const struct engine *engine, enum engine_predictor predictor);

/* Of all predictors, since the engine was created. */
struct engine_prefetch_counts {
	uint64_t issued, used;
	uint64_t wasted_bytes; /* left the cache without an access */
};

struct engine_prefetch_counts engine_prefetch_counts(const struct engine *engine);

#define ENGINE_MAX_NEXT 64

struct engine_next {
	uint64_t id;
	double probability; /* of the likeliest path to it */
};

/* The files likeliest to follow `id`, in any number of steps, likeliest first. Returns how many. */
size_t engine_next(const struct engine *engine, uint64_t id, struct engine_next *next, size_t most);

/* LRU's miss-ratio curve, in which old accesses have faded. curve_json() renders it. */
void engine_curve(const struct engine *engine, struct curve *curve);

/* The working sets in the last 100,000 accesses. fans_json() renders them. */
void engine_fans(const struct engine *engine, struct fans *fans);

/*
 * Under the policy "fan", engine_access() does this from time to time. A host with a clock may do
 * it too, so that the last accesses before a pause count.
 */
void engine_drop_finished_fans(struct engine *engine);

/* What only the host knows, for policy.script. */
struct engine_tick {
	int64_t time; /* on the clock of the accesses */
	uint64_t files, bytes, capacity;
	uint64_t hits, misses;
	double cpu, memory; /* of the machine, from 0 to 1 */
};

/*
 * Call it once a second. Runs the script, which may take seconds, and evicts what that asks for.
 * Returns whether there may be something new to save.
 */
bool engine_tick(struct engine *engine, const struct engine_tick *tick);

/*
 * A script's value() orders victims only ahead of time, so that making room never runs it. Before
 * engine_make_room() (`short_of_room`) or engine_clean(), ask whether to call engine_rank(). A host
 * that cannot wait may go on without: it gets the last order, and after that the policy's.
 */
bool engine_wants_ranking(const struct engine *engine, bool short_of_room);
void engine_rank(struct engine *engine, const struct engine_tick *tick);

/* Whether the script had a where() at the last tick, or has yet to have its first. */
bool engine_may_have_where(const struct engine *engine);
/* Runs it for a file that has been evicted. Returns whether that is to go to the tier. */
bool engine_where(struct engine *engine, const struct engine_tick *tick, uint64_t id, uint64_t size,
		  uint64_t accesses);

/* Since the engine was created. */
uint64_t engine_script_errors(const struct engine *engine);

/* Saved state is one stream of bytes. Both functions return 0 or a negative errno. */
typedef int engine_write_fn(void *context, const void *bytes, size_t count);
typedef int engine_read_fn(void *context, void *bytes, size_t count); /* all, or -ENODATA */

int engine_save(const struct engine *engine, engine_write_fn *write, void *context);

/*
 * Fills a new engine from saved state, which may be old, damaged, or from another policy or
 * capacity. `is_cached` says which of its files are still there; the host then admits every file
 * it has, which leaves the order of the known ones alone. On failure the engine is still usable.
 * Files in the ledger are not asked about.
 */
int engine_load(struct engine *engine, engine_read_fn *read,
		bool (*is_cached)(void *context, uint64_t id), void *context);

/* Forgets the files that are not there after all, those in the ledger too. */
void engine_filter(struct engine *engine, bool (*is_cached)(void *context, uint64_t id),
		   void *context);
