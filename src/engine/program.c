/* The engine's calls into policy.script: ticks, rankings and where(). */
#include "private.h"

#include <assert.h>
#include <stdlib.h>

#include <larder/base/log.h>
#include <larder/base/util.h>

#include "view.h"

/* More would not be appraised within a script's second. */
#define MAX_RANKED 262144
/* A ranking serves for one access or eviction for each STALENESS files beyond ALWAYS_FRESH. */
#define STALENESS    16
#define ALWAYS_FRESH 256

static void forget_ranking(struct program *program)
{
	free(program->ranking.files);
	program->ranking = (struct ranking){ 0 };
}

void program_finish(struct program *program)
{
	script_destroy(program->script);
	script_destroy(program->successor);
	forget_ranking(program);
}

void program_replace(struct program *program, struct script *script)
{
	script_destroy(program->successor);
	program->successor = script;
	program->superseded = true;
	program->has_value = program->has_where = false;
	forget_ranking(program);
}

/* Records how a run of the script ended. Returns whether to act on the script's answer. */
static bool take_outcome(struct program *program, int error, const struct problem *problem)
{
	program->has_value = !program->superseded && script_has_value(program->script);
	program->has_where = !program->superseded && script_has_where(program->script);
	if (!error)
		return !program->superseded;
	program->errors++;
	if (script_is_stopped(program->script))
		log_error("%s; the script is stopped until a reload, and policy.name goes on",
			  problem->text);
	else if (!program->complained)
		log_error("%s; policy.name goes on, and script_errors counts further failures",
			  problem->text);
	program->complained = true;
	forget_ranking(program);
	return false;
}

struct listing {
	const struct timeline *timeline;
	struct ranking ranking;
	size_t seen, stride; /* every stride-th file is taken */
	size_t room;
};

static struct script_access last_access(const struct timeline *timeline, uint64_t id)
{
	const struct timeline_file *file = timeline_find(timeline, id);

	return file ? view_access(timeline, file->last) : (struct script_access){ 0 };
}

static void take_file(void *context, const struct cache_file *cached)
{
	struct listing *listing = context;

	if (listing->seen++ % listing->stride || listing->ranking.count == listing->room)
		return;
	listing->ranking.files[listing->ranking.count++] = (struct script_file){
		.id = cached->id,
		.idle = cached->idle,
		.size = cached->size,
		.accesses = cached->requests,
		.last = last_access(listing->timeline, cached->id),
	};
}

/* Lists the cached files, or a sample of them. `files` is NULL without memory. */
static struct ranking list_files(struct engine *engine)
{
	struct listing listing = { .timeline = engine->timeline };
	size_t count = engine_member_files(engine);

	listing.stride = count / MAX_RANKED + 1;
	listing.ranking.position = timeline_end(engine->timeline);
	listing.seen = listing.ranking.position % listing.stride; /* another sample each time */
	listing.room = count / listing.stride + 1;
	listing.ranking.files = calloc(listing.room, sizeof(struct script_file));
	if (listing.ranking.files)
		engine_visit_files(engine, take_file, &listing);
	return listing.ranking;
}

static int compare_values(const void *left, const void *right)
{
	const struct script_file *a = left, *b = right;

	if (a->value != b->value)
		return a->value < b->value ? -1 : 1;
	if (a->idle != b->idle)
		return a->idle > b->idle ? -1 : 1;
	return a->id < b->id ? -1 : 1;
}

void engine_rank(struct engine *engine, const struct engine_tick *tick)
{
	struct program *program = &engine->program;
	struct ranking ranking = { 0 };
	struct problem problem;
	struct view view;
	int error;

	if (program->has_value)
		ranking = list_files(engine);
	if (!ranking.files)
		return;
	view_open(&view, engine, tick);
	error = script_appraise(program->script, &view.world, ranking.files, ranking.count,
				&problem);
	if (!error)
		qsort(ranking.files, ranking.count, sizeof(*ranking.files), compare_values);
	view_close(&view);
	if (take_outcome(program, error, &problem)) {
		forget_ranking(program);
		program->ranking = ranking;
	} else {
		free(ranking.files);
		program->has_value = false; /* until the next tick */
	}
}

bool engine_wants_ranking(const struct engine *engine, bool short_of_room)
{
	const struct ranking *ranking = &engine->program.ranking;
	size_t life = (MAX(ranking->count, ALWAYS_FRESH) - ALWAYS_FRESH) / STALENESS;

	if (!engine->program.has_value ||
	    (!short_of_room && !engine->cleaning && engine_bytes(engine) <= engine->high))
		return false;
	return MAX(ranking->used, timeline_end(engine->timeline) - ranking->position) >= life;
}

uint64_t program_make_room(struct engine *engine, size_t index, uint64_t bytes)
{
	struct ranking *ranking = &engine->program.ranking;
	struct partition *partition = engine->partitions[index];
	size_t *next = &ranking->next[index];
	uint64_t before;

	assert(*next <= ranking->count);
	if (*next == ranking->count)
		return 0;
	before = cache_bytes(partition->cache);
	while (*next < ranking->count && before - cache_bytes(partition->cache) < bytes)
		partition_evict(partition, ranking->files[(*next)++].id);
	ranking->used = MAX(ranking->used, *next);
	return before - cache_bytes(partition->cache);
}

static void meet_demand(struct engine *engine, struct script_demand demand)
{
	if (demand.in_bytes)
		engine_make_room(engine, 0, demand.amount);
	else
		while (demand.amount-- && engine_make_room(engine, 0, 1))
			continue;
}

bool engine_tick(struct engine *engine, const struct engine_tick *tick)
{
	struct program *program = &engine->program;
	struct script_state before = program->state;
	struct script_demand demand;
	struct problem problem;
	struct view view;
	int error;

	engine_age(engine, tick->time);
	if (program->superseded) {
		script_destroy(program->script);
		program->script = program->successor;
		program->successor = NULL;
		program->superseded = program->complained = false;
	}
	if (!program->script || script_is_stopped(program->script))
		return false;
	view_open(&view, engine, tick);
	error = script_decide(program->script, &view.world, &demand, &problem);
	view_close(&view);
	if (take_outcome(program, error, &problem) && demand.amount) {
		engine_rank(engine, tick);
		if (!program->superseded)
			meet_demand(engine, demand);
	}
	return demand.amount || before.kind != program->state.kind ||
	       before.integer != program->state.integer;
}

bool engine_may_have_where(const struct engine *engine)
{
	return engine->program.has_where || engine->program.successor;
}

bool engine_where(struct engine *engine, const struct engine_tick *tick, uint64_t id, uint64_t size,
		  uint64_t accesses)
{
	struct script_file file = { .id = id, .size = size, .accesses = accesses };
	struct program *program = &engine->program;
	struct problem problem;
	bool to_tier = false;
	struct view view;
	int error;

	if (!program->has_where)
		return false;
	file.last = last_access(engine->timeline, id);
	view_open(&view, engine, tick);
	error = script_where(program->script, &view.world, &file, &to_tier, &problem);
	view_close(&view);
	return take_outcome(program, error, &problem) && to_tier;
}

uint64_t engine_script_errors(const struct engine *engine)
{
	return engine->program.errors;
}

void program_save(const struct program *program, struct stream *stream)
{
	stream_put(stream, program->state.kind);
	stream_put(stream, (uint64_t)program->state.integer);
}

void program_load(struct program *program, struct stream *stream)
{
	struct script_state state = { .kind = stream_get(stream, SCRIPT_BOOLEAN) };

	state.integer = (int64_t)stream_get(stream, UINT64_MAX);
	if (!stream->error)
		program->state = state;
}
