/* The simulator as the engine's host: a cache whose files are only sizes. */
#include <larder/sim/sim.h>

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>
#include <larder/engine/engine.h>

#include "belady.h"
#include "ledger.h"

#define ABSENT	       UINT64_MAX
#define MAX_PENDING    64
#define PROGRESS_STEP  65536
#define LOOK_AHEAD     16 /* requests, to hide the wait for memory */
#define FAR_AHEAD      64
#define MAX_IDLE_TICKS 60 /* of a longer silence, only the end is played */

struct replay {
	const struct trace *trace;
	const struct config_cache *settings;
	const struct config_partitions *partitions;
	uint32_t partition; /* of the last request */
	uint64_t capacity, bytes, files;
	uint64_t *sizes; /* by key: as cached, or ABSENT */
	bool *hits;	 /* by request; may be NULL */
	struct engine *engine;
	struct belady *belady; /* replaces the engine under the policy belady */

	uint64_t *last_sizes;	       /* by key: as last requested. NULL without prefetching. */
	uint32_t pending[MAX_PENDING]; /* keys to prefetch before the next request */
	size_t pending_count;
	uint64_t prefetched_bytes;

	bool scripted;
	struct engine_tick tick; /* the time is that of the last one */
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

	if (replay->sizes[id] != ABSENT) {
		replay->bytes -= replay->sizes[id];
		replay->files--;
	}
	replay->sizes[id] = ABSENT;
	return 0;
}

/*
 * Returns the partition of the last request. No other is needed, because a prefetched file has no
 * partition until it is requested.
 */
static uint32_t last_partition(void *context, uint64_t id)
{
	return ((const struct replay *)context)->partition;
}

static void store(struct replay *replay, uint32_t key, uint64_t size)
{
	evict(replay, key);
	replay->sizes[key] = size;
	replay->bytes += size;
	replay->files++;
}

static bool fits(const struct replay *replay, uint64_t size)
{
	if (replay->partitions->count &&
	    size > partition_max_size(replay->partitions, replay->partition, replay->capacity))
		return false;
	return size <= MIN(replay->capacity, replay->settings->max_file_size);
}

static const struct engine_tick *current_tick(struct replay *replay)
{
	replay->tick.files = replay->files;
	replay->tick.bytes = replay->bytes;
	replay->tick.capacity = replay->capacity;
	return &replay->tick;
}

/* Runs the script for each second of the trace's clock, up to this request. */
static void tick_until(struct replay *replay, size_t request, uint64_t misses)
{
	int64_t *time = &replay->tick.time, now = replay->trace->requests[request].time;
	uint64_t due;

	replay->tick.hits = request - misses;
	replay->tick.misses = misses;
	if (request == 0) {
		*time = now;
		engine_tick(replay->engine, current_tick(replay));
	}
	due = now > *time ? ((uint64_t)now - (uint64_t)*time) / SECOND : 0;
	if (due > MAX_IDLE_TICKS) {
		*time = now - MAX_IDLE_TICKS * SECOND;
		due = MAX_IDLE_TICKS;
	}
	while (due--) {
		*time += SECOND;
		engine_tick(replay->engine, current_tick(replay));
	}
}

static void rank(struct replay *replay, bool short_of_room)
{
	if (replay->scripted && engine_wants_ranking(replay->engine, short_of_room))
		engine_rank(replay->engine, current_tick(replay));
}

static int refuse(struct replay *replay, uint32_t key)
{
	engine_forget(replay->engine, key);
	return evict(replay, key);
}

static int admit(struct replay *replay, uint32_t key, uint64_t size)
{
	int error;

	if (replay->sizes[key] == ABSENT && replay->bytes + size > replay->capacity) {
		rank(replay, true);
		engine_make_room(replay->engine, key, replay->bytes + size - replay->capacity);
		if (replay->bytes + size > replay->capacity)
			return refuse(replay, key);
	}
	error = engine_admit(replay->engine, key, size);
	if (error)
		return error;
	store(replay, key, size);
	rank(replay, false);
	engine_clean(replay->engine);
	return 0;
}

/* A file that is requested with a new size still hits, and takes that size. */
static int serve_by_engine(struct replay *replay, const struct trace_request *request)
{
	struct engine_access access = {
		.time = request->time,
		.id = request->key,
		.size = request->size,
		.reader = request->reader,
		.group = request->group,
		.partition = request->partition,
	};

	replay->partition = request->partition;
	engine_access(replay->engine, &access);
	if (replay->sizes[request->key] == request->size)
		return 0;
	if (fits(replay, request->size))
		return admit(replay, request->key, request->size);
	return refuse(replay, request->key);
}

static int prefetch(void *context, uint64_t id)
{
	struct replay *replay = context;

	if (replay->pending_count == MAX_PENDING)
		return -EAGAIN;
	if (!fits(replay, replay->last_sizes[id]))
		return -EFBIG;
	replay->pending[replay->pending_count++] = id;
	return 0;
}

static int prefetch_after(struct replay *replay, const struct trace_request *request)
{
	int error = 0;

	assert(request->key >= 1 && request->key <= replay->trace->keys);
	replay->last_sizes[request->key] = request->size;
	replay->pending_count = 0;
	engine_prefetch(replay->engine);
	for (size_t i = 0; i < replay->pending_count && !error; i++) {
		uint32_t key = replay->pending[i];

		replay->prefetched_bytes += replay->last_sizes[key];
		error = admit(replay, key, replay->last_sizes[key]);
	}
	return error;
}

static void belady_evict_to(struct replay *replay, uint64_t bytes)
{
	while (replay->bytes > bytes)
		evict(replay, belady_take_victim(replay->belady));
}

static void serve_by_belady(struct replay *replay, const struct trace_request *request)
{
	if (!fits(replay, request->size)) {
		evict(replay, request->key);
		return;
	}
	if (replay->sizes[request->key] == ABSENT)
		belady_evict_to(replay, replay->capacity - request->size);
	store(replay, request->key, request->size);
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

static void count(const struct replay *replay, const struct trace_request *request,
		  struct sim_result *tally)
{
	bool missed = replay->sizes[request->key] == ABSENT;

	if (replay->hits)
		replay->hits[request - replay->trace->requests] = !missed;
	tally->misses += missed;
	tally->missed_bytes += missed ? request->size : 0;
	if (replay->partitions->count) {
		size_t row = partition_row(replay->partitions, request->partition);

		tally->partitions[row].requests++;
		tally->partitions[row].misses += missed;
	}
}

static void ask_engine(const struct replay *replay, struct sim_result *tally)
{
	struct engine_partition list[PARTITIONS_MAX];

	tally->prefetches = engine_prefetch_counts(replay->engine);
	tally->script_errors = engine_script_errors(replay->engine);
	for (size_t i = engine_partitions(replay->engine, list); i--;) {
		size_t row = partition_row(replay->partitions, list[i].tag);

		tally->partitions[row].bytes = list[i].bytes;
		tally->partitions[row].share = list[i].share;
	}
}

static int play(struct replay *replay, size_t start, size_t end, struct sim_progress *progress,
		struct sim_result *result)
{
	const struct trace *trace = replay->trace;
	struct sim_result tally = { 0 }; /* `result` may share a cache line with another thread's */
	double sum = 0;
	int error = 0;

	for (size_t i = start; i < end && !error; i++) {
		const struct trace_request *request = &trace->requests[i];

		if (i + FAR_AHEAD < trace->count) {
			__builtin_prefetch(&request[FAR_AHEAD]);
			__builtin_prefetch(&replay->sizes[request[LOOK_AHEAD].key]);
		}
		if (replay->scripted)
			tick_until(replay, i, tally.misses);
		count(replay, request, &tally);
		if (replay->belady)
			serve_by_belady(replay, request);
		else
			error = serve_by_engine(replay, request);
		if (replay->last_sizes && !error)
			error = prefetch_after(replay, request);
		sum += (double)replay->bytes;
		tally.peak_bytes = MAX(tally.peak_bytes, replay->bytes);
		if ((i + 1 - start) % PROGRESS_STEP == 0)
			advance(progress, PROGRESS_STEP);
	}
	advance(progress, (end - start) % PROGRESS_STEP);
	tally.mean_bytes = sum / (double)MAX(end - start, 1);
	tally.prefetched_bytes = replay->prefetched_bytes;
	if (replay->engine)
		ask_engine(replay, &tally);
	*result = tally;
	return error;
}

static void match_mount(struct engine *engine, const struct sim_run *run)
{
	engine_set_link(engine, run->link.latency, run->link.bytes_per_second);
	if (run->link.overhead > 0)
		engine_set_overhead(engine, run->link.overhead);
	if (run->leader)
		engine_follow(engine, run->leader);
}

static int play_and_resize(struct replay *replay, const struct config *config, struct sim_run *run,
			   struct sim_progress *progress)
{
	struct problem problem;
	int error = play(replay, 0, replay->trace->count, progress, &run->result);

	replay->capacity = run->capacity;
	if (!error && replay->engine) {
		if (run->leader)
			engine_follow(replay->engine, run->leader);
		error = engine_configure(replay->engine, config, run->capacity, &problem);
		engine_clean(replay->engine);
	}
	return error;
}

static int perform(struct replay *replay, const struct config *config, struct sim_run *run,
		   struct sim_progress *progress)
{
	int error = 0;

	if (replay->engine)
		match_mount(replay->engine, run);
	if (run->former_capacity)
		error = play_and_resize(replay, config, run, progress);
	if (!error)
		error = play(replay, 0, run->uncounted, progress, &run->result);
	return error ?: play(replay, run->uncounted, replay->trace->count, progress, &run->result);
}

static int make_arrays(struct replay *replay, bool prefetching)
{
	size_t slots = (size_t)replay->trace->keys + 1;

	replay->sizes = reallocarray(NULL, slots, sizeof(*replay->sizes));
	if (prefetching)
		replay->last_sizes = calloc(slots, sizeof(*replay->last_sizes));
	if (!replay->sizes || (prefetching && !replay->last_sizes))
		return -ENOMEM;
	for (size_t key = 0; key < slots; key++)
		replay->sizes[key] = ABSENT;
	return 0;
}

int sim_replay(const struct trace *trace, const struct config *config, struct sim_run *run,
	       struct sim_progress *progress, struct problem *problem)
{
	struct replay replay = {
		.trace = trace,
		.settings = &config->cache,
		.partitions = &config->partitions,
		.capacity = run->former_capacity ?: run->capacity,
		.hits = run->hits,
	};
	bool prefetching = config->prefetch.mode != CONFIG_PREFETCH_OFF && !is_belady(config);
	struct engine_host host = {
		.context = &replay,
		.evict = evict,
		.prefetch = prefetching ? prefetch : NULL,
		.partition_of = last_partition,
		.without_curve = !*config->policy.script,
	};
	int error = 0;

	run->result = (struct sim_result){ 0 };
	replay.scripted = *config->policy.script && !is_belady(config);
	if (is_belady(config))
		replay.belady = belady_create(trace);
	else if (sim_ledger_init(&host.ledger, (size_t)trace->keys + 1) == 0)
		error = engine_create(config, replay.capacity, &host, &replay.engine, problem);
	if (!error && (make_arrays(&replay, prefetching) < 0 || !(replay.engine || replay.belady) ||
		       perform(&replay, config, run, progress) < 0))
		error = problem_set(
			problem, -ENOMEM,
			"there is not enough memory to simulate %s; use a shorter trace",
			config->policy.name);
	free(replay.sizes);
	free(replay.last_sizes);
	engine_destroy(replay.engine);
	belady_destroy(replay.belady);
	sim_ledger_finish(&host.ledger);
	return error;
}
