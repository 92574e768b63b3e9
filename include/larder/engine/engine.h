/*
 * The engine decides what a cache keeps and what it prefetches. Its host, a mount or the simulator,
 * reports accesses and admissions, and the engine calls back to evict and to prefetch. Files are
 * only ids and sizes here: the engine does no I/O, starts no thread and reads no clock. A host may
 * divide a large file into extents, each of which is then a file to the engine.
 *
 * An engine has one or more partitions, each with its own files in the order of its own policy.
 * Beside them it has the prefetched files that nobody has accessed yet, the models that it learns
 * from accesses (a Markov chain, a miss-ratio curve and a timeline), and an optional Lua script.
 *
 * Invariants:
 * - One thread at a time uses an engine, and the host's callbacks do not call the engine.
 * - There is always a default partition, and it is the last one.
 * - An admitted file is in one partition or among the prefetched files. It stays there until
 *   host.evict() accepts it or the host calls engine_forget(). Saved state that is out of date or
 *   damaged can list a file twice, so nothing asserts this.
 * - Together the partitions earn no more than the low watermark.
 * - A script runs only in engine_tick(), engine_rank() and engine_where(), never on an access.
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

/* Assumed until the host reports its own figures: nanoseconds, and bytes a second. */
#define ENGINE_LINK_LATENCY 10000000
#define ENGINE_LINK_SPEED   1e8
#define ENGINE_CACHE_SPEED  1e9

struct engine;

struct engine_host {
	void *context;
	/* Drops a file. Returns -EBUSY if the file is in use; the engine then picks another. */
	int (*evict)(void *context, uint64_t id);
	/*
	 * Starts to fetch a file, without waiting. After returning 0, the host calls engine_admit()
	 * when the file arrives, or engine_forget() if the fetch fails. -EAGAIN asks for no more
	 * prefetches for now, -ENOENT says that the file no longer exists, and any other error
	 * skips the file. If this callback is NULL, the engine learns no sequences.
	 */
	int (*prefetch)(void *context, uint64_t id);
	/*
	 * Optional. Returns the partition tag of a file that is about to be admitted. Called only
	 * if the config has partitions.
	 */
	uint32_t (*partition_of)(void *context, uint64_t id);
	/*
	 * Optional: take and release the lock that guards the engine. The engine releases that lock
	 * while a script runs. Other threads may then call any function that neither runs a script
	 * nor destroys the engine.
	 */
	void (*lock)(void *context);
	void (*unlock)(void *context);
	struct ledger ledger;	   /* optional, for the policy lcmp */
	uint32_t files_a_cleaning; /* rough limit for one engine_clean(); 0 is no limit */
	bool without_curve;	   /* neither engine_curve() nor engine_fans() will be asked for */
};

struct engine_access {
	int64_t time; /* nanoseconds */
	uint64_t id;
	uint64_t size;	 /* of the whole file, as it would count against the capacity */
	uint32_t reader; /* the calling thread */
	uint32_t group; /* the reader's parent, or 0; a new reader continues its group's sequence */
	uint32_t partition; /* the tag of the partition that the access counts for */
	bool is_extent;	    /* such an access is no step in its reader's sequence of files */
};

/*
 * Creates an empty engine from the watermarks and the [policy], [prefetch] and [partition] sections
 * of `config`. Copies `host`, and keeps no pointer to `config`.
 */
int engine_create(const struct config *config, uint64_t capacity, const struct engine_host *host,
		  struct engine **engine, struct problem *problem);
void engine_destroy(struct engine *engine);

/* Takes new settings and keeps the files. On failure nothing changes. */
int engine_configure(struct engine *engine, const struct config *config, uint64_t capacity,
		     struct problem *problem);

/* Sets a new capacity and leaves the script running. `config` is the one in effect. */
int engine_resize(struct engine *engine, const struct config *config, uint64_t capacity);

/* Returns the valid values of policy.name by index, and NULL past the last. */
const char *engine_policy_name(size_t index);

/* Returns 0 if policy.name is known and policy.script compiles. */
int engine_check_config(const struct config *config, struct problem *problem);

/*
 * Records an access, and returns whether the file is cached. After a miss, a host that wants the
 * file calls engine_make_room() and engine_admit(). Other events may come in between.
 */
bool engine_access(struct engine *engine, const struct engine_access *access);

/*
 * Records the open of a file that the host divides into extents, as a step in its reader's sequence
 * alone. Returns whether the file counted as prefetched; the host then admits its extents.
 */
bool engine_open_divided(struct engine *engine, const struct engine_access *access);

/*
 * Evicts until `bytes` are freed or only busy files are left, and returns the bytes freed. `id` is
 * the file that the room is for, or 0. A file whose partition has had its share gets no room at the
 * cost of what the others have earned.
 */
uint64_t engine_make_room(struct engine *engine, uint64_t id, uint64_t bytes);

/* Records that a new or resized file takes `size` bytes of the cache. Evicts nothing. */
int engine_admit(struct engine *engine, uint64_t id, uint64_t size);

/* Records that a file left the cache other than by eviction. Ignores an unknown id. */
void engine_forget(struct engine *engine, uint64_t id);

/*
 * Evicts down to the low watermark if the cache is above the high one, and trims each partition
 * that is above its max_size. Returns whether anything was evicted.
 */
bool engine_clean(struct engine *engine);
/* Whether engine_clean() stopped at host.files_a_cleaning, and must be called again. */
bool engine_is_cleaning(const struct engine *engine);

/* The bytes of all admitted files, including the prefetched ones. */
uint64_t engine_held_bytes(const struct engine *engine);

/* The policy that picks most victims at the moment. A static string. */
const char *engine_active_policy(const struct engine *engine);
/* Makes auto follow this candidate until another proves better. Otherwise it does nothing. */
void engine_follow(struct engine *engine, const char *policy);

/* The state of one partition. Prefetched files count in no partition until their first access. */
struct engine_partition {
	char name[32];
	uint32_t tag;
	uint64_t bytes, files, share, evictions;
	const char *policy; /* the policy that picks its victims now; a static string */
};

/*
 * Fills `list`, which has room for PARTITIONS_MAX, with the default partition last. Returns the
 * count, which is 0 if the config has no partitions.
 */
size_t engine_partitions(const struct engine *engine, struct engine_partition *list);

/*
 * Sets the cost of a miss: a latency in nanoseconds, and the transfer speed after that. The cost
 * steers prefetching and policy.goal=time. Pass smoothed values, as often as you like.
 */
void engine_set_link(struct engine *engine, int64_t latency, double bytes_per_second);

/*
 * The overhead is what policy.goal=time charges for a miss beside its size, in bytes. It follows
 * the long-run mean of latency × speed, in steps. A simulation sets it to match a mount.
 */
double engine_overhead(const struct engine *engine);
void engine_set_overhead(struct engine *engine, double overhead);

/* Sets the speed at which a cached file is read. */
void engine_set_cache_speed(struct engine *engine, double bytes_per_second);

/*
 * The predictors that can ask for a prefetch. A file counts as prefetched until its first access:
 * it takes room, but the policy does not see it. A prefetched file is evicted last while its access
 * is still expected, and first once that access is overdue. Among the expected files, those of the
 * last predictor here go first. Each predictor needs its patience in prefetched_age().
 */
enum engine_predictor {
	ENGINE_BY_CHAIN,	 /* the engine's own Markov chain */
	ENGINE_BY_PEERS,	 /* the host: another machine's chain expects the file */
	ENGINE_BY_STARTUP_SET,	 /* the host: a burst that used the file has begun again */
	ENGINE_BY_STREAM,	 /* the host: a sequential stream will soon read the file */
	ENGINE_BY_SHUFFLED_SCAN, /* the host: a shuffled scan will read the file some time */
	ENGINE_BY_NEIGHBOURS,	 /* the host: a program reads small files beside this one */
	ENGINE_PREDICTORS
};

/*
 * Looks ahead for each reader that has moved since the last call, and asks the host for the files
 * that are worth fetching. Call it after each batch of accesses.
 */
void engine_prefetch(struct engine *engine);

/*
 * Records that the host is prefetching a file on its own initiative. Call this before the file's
 * engine_admit(), and continue as after host.prefetch(). Returns -EEXIST if the file is cached or
 * already prefetched; a prefetched file is then expected anew. Returns -ENOMEM if there are too
 * many prefetched files.
 */
int engine_announce(struct engine *engine, uint64_t id, enum engine_predictor predictor);

/* Whether the file counts as prefetched. A divided file is admitted as one for so long. */
bool engine_is_prefetched(const struct engine *engine, uint64_t id);

/* Whether the expected gain is positive, for a file that has this chance of being read soon. */
bool engine_worth_prefetching(const struct engine *engine, uint64_t size, double probability);

/*
 * Whether a predictor is worth following. False after too many of its prefetched files went unused,
 * and true again after some are used or enough misses have passed.
 */
bool engine_predictor_pays(const struct engine *engine, enum engine_predictor predictor);

/* Totals over all predictors since the engine was created. */
struct engine_prefetch_counts {
	uint64_t issued, used;
	uint64_t wasted_bytes; /* of prefetched files that left the cache without an access */
};

struct engine_prefetch_counts engine_prefetch_counts(const struct engine *engine);

#define ENGINE_MAX_NEXT 64

struct engine_next {
	uint64_t id;
	double probability; /* of the likeliest path to this file */
};

/* The files likeliest to follow `id`, in any number of steps, likeliest first. Returns how many. */
size_t engine_next(const struct engine *engine, uint64_t id, struct engine_next *next, size_t most);

/* LRU's miss-ratio curve, in which old accesses have faded. curve_json() renders it. */
void engine_curve(const struct engine *engine, struct curve *curve);

/* The working sets in the last 100,000 accesses. fans_json() renders them. */
void engine_fans(const struct engine *engine, struct fans *fans);

/*
 * Under the policy "fan", evicts the files of working sets that have finished. engine_access()
 * calls this from time to time. A host with a clock may call it too, so that the last accesses
 * before a pause count.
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
 * Runs the script, which may take seconds, and evicts what the script asks for. Call this once a
 * second. Returns whether there may be new state to save.
 */
bool engine_tick(struct engine *engine, const struct engine_tick *tick);

/*
 * A script's value() ranks the victims ahead of time, so that making room never runs Lua. Before
 * engine_make_room() (with `short_of_room` set) or engine_clean(), ask engine_wants_ranking()
 * whether to call engine_rank(). A host that cannot wait may skip both: eviction then follows the
 * last ranking, and the policy once that ranking is used up.
 */
bool engine_wants_ranking(const struct engine *engine, bool short_of_room);
void engine_rank(struct engine *engine, const struct engine_tick *tick);

/* Whether the script had a where() at the last tick, or has yet to have its first. */
bool engine_may_have_where(const struct engine *engine);
/* Runs the script's where() for an evicted file. Returns whether the file goes to the tier. */
bool engine_where(struct engine *engine, const struct engine_tick *tick, uint64_t id, uint64_t size,
		  uint64_t accesses);

/* The number of failed script runs since the engine was created. */
uint64_t engine_script_errors(const struct engine *engine);

/* Saved state is one stream of bytes. Both functions return 0 or a negative errno. */
typedef int engine_write_fn(void *context, const void *bytes, size_t count);
typedef int engine_read_fn(void *context, void *bytes, size_t count); /* all, or -ENODATA */

int engine_save(const struct engine *engine, engine_write_fn *write, void *context);

/*
 * Fills a new engine from saved state, which may be old, damaged, or from another policy or
 * capacity. `is_cached` says which of the saved files still exist, and is not called for files in
 * the ledger. The host then admits every file that it has, which does not reorder the known ones.
 * On failure the engine is still usable.
 */
int engine_load(struct engine *engine, engine_read_fn *read,
		bool (*is_cached)(void *context, uint64_t id), void *context);

/* Forgets each file of a partition that `is_cached` denies, including those in the ledger. */
void engine_filter(struct engine *engine, bool (*is_cached)(void *context, uint64_t id),
		   void *context);
