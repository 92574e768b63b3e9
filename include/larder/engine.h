/*
 * Decides what a cache keeps: access events in, evictions out. The same code runs in a mount and
 * in the simulator, so it knows nothing of files, threads or the clock. One thread at a time may
 * use an engine, and the host's functions must not call back into it.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <larder/config.h>
#include <larder/curve.h>
#include <larder/problem.h>

struct engine;

struct engine_host {
	void *context;
	/* Drop this file. -EBUSY if it is in use: it stays, and the engine picks another. */
	int (*evict)(void *context, uint64_t id);
	bool without_curve; /* engine_curve() will not be asked for */
};

struct engine_access {
	int64_t time; /* nanoseconds */
	uint64_t id;
	uint64_t size; /* of the whole file, as it would count against the capacity */
	uint32_t reader;
};

/* Uses the watermarks and the [policy] section of `config`. */
int engine_create(const struct config *config, uint64_t capacity, const struct engine_host *host,
		  struct engine **engine, struct problem *problem);
void engine_destroy(struct engine *engine);

/* Takes new settings and keeps the files. On failure nothing changes. */
int engine_configure(struct engine *engine, const struct config *config, uint64_t capacity,
		     struct problem *problem);

/* Each value of policy.name in turn, then NULL. */
const char *engine_policy_name(size_t index);

/* Whether policy.name is known. */
int engine_check_config(const struct config *config, struct problem *problem);

/*
 * A file was asked for; returns whether the engine holds it. After a miss, a host that wants the
 * file calls engine_make_room() and engine_admit(), though other events may come in between.
 */
bool engine_access(struct engine *engine, const struct engine_access *access);

/*
 * Evicts until `bytes` are freed or only busy files are left, and returns the bytes freed. `id` is
 * the file that the room is for, or 0.
 */
uint64_t engine_make_room(struct engine *engine, uint64_t id, uint64_t bytes);

/* The file now takes `size` bytes of the cache: it is new, or it changed size. Evicts nothing. */
int engine_admit(struct engine *engine, uint64_t id, uint64_t size);

/* The file left the cache, and not by eviction. If the engine does not hold it, nothing changes. */
void engine_forget(struct engine *engine, uint64_t id);

/* Above the high watermark, evicts down to the low one. Returns whether it evicted anything. */
bool engine_clean(struct engine *engine);

/* The policy that picks victims at the moment. A static string. */
const char *engine_active_policy(const struct engine *engine);

/*
 * What a miss costs, for policy.goal=time: its latency in nanoseconds, and the speed after that.
 * Call it as often as you like with smoothed values; small changes are ignored. It is saved.
 */
void engine_set_link(struct engine *engine, int64_t latency, double bytes_per_second);

/* LRU's miss-ratio curve, in which old accesses have faded. curve_json() renders it. */
void engine_curve(const struct engine *engine, struct curve *curve);

/* Saved state is one stream of bytes. Both functions return 0 or a negative errno. */
typedef int engine_write_fn(void *context, const void *bytes, size_t count);
typedef int engine_read_fn(void *context, void *bytes, size_t count); /* all, or -ENODATA */

int engine_save(const struct engine *engine, engine_write_fn *write, void *context);

/*
 * Fills a new engine from saved state, which may be old, damaged, or from another policy or
 * capacity. `is_cached` says which of its files are still there; the host then admits every file
 * it has, which leaves the order of the known ones alone. On failure the engine is still usable.
 */
int engine_load(struct engine *engine, engine_read_fn *read,
		bool (*is_cached)(void *context, uint64_t id), void *context);
