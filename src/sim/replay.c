/* The simulator as the engine's host: a cache whose files are only sizes. */
#include <larder/sim.h>

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include <larder/engine.h>
#include <larder/util.h>

#include "belady.h"

#define ABSENT	      UINT64_MAX
#define PROGRESS_STEP 65536
#define LOOK_AHEAD    16 /* requests, to hide the wait for memory */

struct replay {
	const struct trace *trace;
	const struct config_cache *settings;
	uint64_t capacity, bytes;
	uint64_t *sizes; /* by key: as cached, or ABSENT */
	struct engine *engine;
	struct belady *belady; /* in place of the engine */
};

static bool is_belady(const struct config *config)
{
	return strcmp(config->policy.name, "belady") == 0;
}

int sim_check_config(const struct config *config, struct problem *problem)
{
	return is_belady(config) ? 0 : engine_check_config(config, problem);
}

static int evict(void *context, uint64_t id)
{
	struct replay *replay = context;

	if (replay->sizes[id] != ABSENT)
		replay->bytes -= replay->sizes[id];
	replay->sizes[id] = ABSENT;
	return 0;
}

static void store(struct replay *replay, const struct trace_request *request)
{
	evict(replay, request->key);
	replay->sizes[request->key] = request->size;
	replay->bytes += request->size;
}

static bool fits(const struct replay *replay, const struct trace_request *request)
{
	return request->size <= MIN(replay->capacity, replay->settings->max_file_size);
}

/* A file that is requested with a new size still hits, and takes that size. */
static int serve_by_engine(struct replay *replay, const struct trace_request *request)
{
	struct engine_access access = {
		.time = request->time,
		.id = request->key,
		.size = request->size,
	};
	bool hit = engine_access(replay->engine, &access);
	int error;

	if (replay->sizes[request->key] == request->size)
		return 0;
	if (!fits(replay, request)) {
		if (hit)
			engine_forget(replay->engine, request->key);
		return evict(replay, request->key);
	}
	if (!hit && replay->bytes + request->size > replay->capacity)
		engine_make_room(replay->engine, request->key,
				 replay->bytes + request->size - replay->capacity);
	error = engine_admit(replay->engine, request->key, request->size);
	if (error)
		return error;
	store(replay, request);
	engine_clean(replay->engine);
	return 0;
}

static void belady_evict_to(struct replay *replay, uint64_t bytes)
{
	while (replay->bytes > bytes)
		evict(replay, belady_take_victim(replay->belady));
}

static void serve_by_belady(struct replay *replay, const struct trace_request *request)
{
	if (!fits(replay, request)) {
		evict(replay, request->key);
		return;
	}
	if (replay->sizes[request->key] == ABSENT)
		belady_evict_to(replay, replay->capacity - request->size);
	store(replay, request);
	belady_note(replay->belady, request - replay->trace->requests);
	if (replay->bytes > share_of(replay->capacity, replay->settings->high_watermark))
		belady_evict_to(replay,
				share_of(replay->capacity, replay->settings->low_watermark));
}

static void advance(struct sim_progress *progress, uint64_t requests)
{
	progress->done += requests;
	if (!atomic_flag_test_and_set(&progress->drawing)) {
		progress_update(&progress->bar, progress->done, progress->total);
		atomic_flag_clear(&progress->drawing);
	}
}

static int run(struct replay *replay, struct sim_progress *progress, struct sim_result *result)
{
	const struct trace *trace = replay->trace;
	struct sim_result tally = { 0 }; /* `result` may share a cache line with another thread's */
	double sum = 0;
	int error = 0;

	for (size_t i = 0; i < trace->count && !error; i++) {
		const struct trace_request *request = &trace->requests[i];

		if (i + LOOK_AHEAD < trace->count)
			__builtin_prefetch(&replay->sizes[request[LOOK_AHEAD].key]);
		if (replay->sizes[request->key] == ABSENT) {
			tally.misses++;
			tally.missed_bytes += request->size;
		}
		if (replay->belady)
			serve_by_belady(replay, request);
		else
			error = serve_by_engine(replay, request);
		sum += (double)replay->bytes;
		tally.peak_bytes = MAX(tally.peak_bytes, replay->bytes);
		if ((i + 1) % PROGRESS_STEP == 0)
			advance(progress, PROGRESS_STEP);
	}
	advance(progress, trace->count % PROGRESS_STEP);
	tally.mean_bytes = sum / (double)MAX(trace->count, 1);
	*result = tally;
	return error;
}

int sim_replay(const struct trace *trace, const struct config *config, uint64_t capacity,
	       struct sim_progress *progress, struct sim_result *result, struct problem *problem)
{
	struct replay replay = { .trace = trace, .settings = &config->cache, .capacity = capacity };
	struct engine_host host = { .context = &replay, .evict = evict, .without_curve = true };
	size_t slots = (size_t)trace->keys + 1;
	int error = 0;

	*result = (struct sim_result){ 0 };
	if (is_belady(config))
		replay.belady = belady_create(trace);
	else
		error = engine_create(config, capacity, &host, &replay.engine, problem);
	if (error)
		return error;
	replay.sizes = reallocarray(NULL, slots, sizeof(*replay.sizes));
	for (size_t key = 0; replay.sizes && key < slots; key++)
		replay.sizes[key] = ABSENT;
	if (!replay.sizes || !(replay.engine || replay.belady) ||
	    run(&replay, progress, result) < 0)
		error = problem_set(
			problem, -ENOMEM,
			"there is not enough memory to simulate %s; use a shorter trace",
			config->policy.name);
	free(replay.sizes);
	engine_destroy(replay.engine);
	belady_destroy(replay.belady);
	return error;
}
