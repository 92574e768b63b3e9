/* The engine's life cycle and settings, and its handling of accesses, admissions and eviction. */
#include "private.h"

#include <assert.h>
#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/nearest.h>
#include <larder/base/util.h>

#define AUTO "auto"
/* lcmp is chosen to save RAM on millions of files, so the chain is kept small with it. */
#define LCMP_CHAIN_FILES 131072
/* The accesses over which the overhead of a miss is averaged. */
#define OVERHEAD_MEMORY 16384

static const struct speeds default_speeds = {
	.latency = (double)ENGINE_LINK_LATENCY / SECOND,
	.slow = ENGINE_LINK_SPEED,
	.fast = ENGINE_CACHE_SPEED,
};

const char *engine_policy_name(size_t index)
{
	if (index == 0)
		return AUTO;
	return policy_at(index - 1) ? policy_name(policy_at(index - 1)) : NULL;
}

static int check_name(const struct config *config, struct problem *problem)
{
	struct nearest nearest = { .wrong = config->policy.name };
	char names[256] = "";
	const char *name;

	for (size_t i = 0; (name = engine_policy_name(i)); i++) {
		size_t length = strlen(names);

		if (strcmp(name, config->policy.name) == 0)
			return 0;
		nearest_offer(&nearest, name);
		snprintf(names + length, sizeof(names) - length, "%s%s", i ? ", " : "", name);
	}
	if (strcmp(config->policy.name, "belady") == 0)
		return problem_set(problem, -EINVAL,
				   "belady needs to know the future, and so runs only in 'larder "
				   "sim'; the policies are %s",
				   names);
	if (!nearest_is_likely(&nearest))
		return problem_set(problem, -EINVAL, "unknown policy '%s'; the policies are %s",
				   config->policy.name, names);
	return problem_set(problem, -EINVAL,
			   "unknown policy '%s'; did you mean '%s'? The policies are %s",
			   config->policy.name, nearest.name, names);
}

int engine_check_config(const struct config *config, struct problem *problem)
{
	int error = check_name(config, problem);

	if (error || !*config->policy.script)
		return error;
	return script_check(config->policy.script, config->script_text, problem);
}

static int out_of_memory(struct problem *problem)
{
	return problem_set(problem, -ENOMEM, "there is not enough memory for the eviction policy");
}

struct miss_cost engine_miss_cost(enum config_goal goal, double overhead)
{
	if (goal == CONFIG_GOAL_FILES)
		return (struct miss_cost){ .per_file = 1 };
	if (goal == CONFIG_GOAL_BYTES)
		return (struct miss_cost){ .per_byte = 1 };
	return (struct miss_cost){ .per_file = overhead, .per_byte = 1 };
}

static bool drops_fans(const struct config *config)
{
	return strcmp(config->policy.name, "fan") == 0;
}

static int start_timeline(struct engine *engine, const struct config *config)
{
	bool wanted = !engine->host.without_curve || drops_fans(config) || *config->policy.script;

	if (engine->timeline || !wanted)
		return 0;
	engine->timeline = timeline_create();
	return engine->timeline ? 0 : -ENOMEM;
}

static int configure(struct engine *engine, const struct config *config, uint64_t capacity,
		     struct problem *problem)
{
	uint64_t high = share_of(capacity, config->cache.high_watermark);
	uint64_t low = MIN(share_of(capacity, config->cache.low_watermark), high);
	/* Policies plan for what a clean-up leaves, so that it takes only what they can spare. */
	struct cache_settings settings = {
		.policy = policy_find(config->policy.name),
		.capacity = MAX(low, high / 2),
		.cost = engine_miss_cost(config->policy.goal, engine->overhead),
		.ghost_allowance = CACHE_GHOST_ALLOWANCE,
		.versatile = strcmp(config->policy.name, AUTO) == 0,
	};

	if (start_timeline(engine, config) < 0 ||
	    members_configure(engine, &config->partitions, &settings) < 0)
		return out_of_memory(problem);
	engine->settings = settings;
	engine->goal = config->policy.goal;
	engine->prefetching = config->prefetch.mode != CONFIG_PREFETCH_OFF;
	engine->fan_watch.enabled = drops_fans(config);
	engine->chain_files =
		settings.policy == policy_find("lcmp") ? LCMP_CHAIN_FILES : CHAIN_MAX_FILES;
	if (engine->chain)
		chain_limit(engine->chain, engine->chain_files);
	engine->capacity = capacity;
	engine->high = high;
	engine->low = low;
	common_configure(engine);
	if (engine->divided)
		shares_divide(engine);
	return 0;
}

int engine_configure(struct engine *engine, const struct config *config, uint64_t capacity,
		     struct problem *problem)
{
	struct script *script = NULL;
	int error = engine_check_config(config, problem);

	if (error)
		return error;
	if (*config->policy.script) {
		script = script_create(config->policy.script, config->script_text);
		if (!script)
			return out_of_memory(problem);
	}
	error = configure(engine, config, capacity, problem);
	if (error)
		script_destroy(script);
	else
		program_replace(&engine->program, script);
	return error;
}

int engine_resize(struct engine *engine, const struct config *config, uint64_t capacity)
{
	struct problem problem;

	return configure(engine, config, capacity, &problem);
}

static int start_prefetching(struct engine *engine)
{
	if (engine->host.prefetch) {
		engine->chain = chain_create();
		engine->readers = readers_create();
		if (!engine->chain || !engine->readers)
			return -ENOMEM;
	}
	return prefetched_init(&engine->prefetched, &engine->host);
}

int engine_create(const struct config *config, uint64_t capacity, const struct engine_host *host,
		  struct engine **engine, struct problem *problem)
{
	struct engine *new = malloc(sizeof(*new));
	int error;

	if (!new)
		return out_of_memory(problem);
	*new = (struct engine){
		.host = *host,
		.speeds = default_speeds,
		.overhead = default_speeds.latency * default_speeds.slow,
	};
	if (!host->without_curve)
		new->shards = shards_create(SHARDS_FADING);
	if ((!host->without_curve && !new->shards) || start_prefetching(new) < 0 ||
	    returns_init(&new->fan_watch.returns) < 0)
		error = out_of_memory(problem);
	else
		error = engine_configure(new, config, capacity, problem);
	if (error) {
		engine_destroy(new);
		return error;
	}
	*engine = new;
	return 0;
}

void engine_destroy(struct engine *engine)
{
	if (!engine)
		return;
	for (size_t i = 0; i < engine->partition_count; i++)
		partition_destroy(engine->partitions[i]);
	partition_destroy(engine->common);
	shards_destroy(engine->shards);
	timeline_destroy(engine->timeline);
	returns_finish(&engine->fan_watch.returns);
	program_finish(&engine->program);
	chain_destroy(engine->chain);
	readers_destroy(engine->readers);
	prefetched_finish(&engine->prefetched);
	free(engine);
}

double engine_overhead(const struct engine *engine)
{
	return engine->overhead;
}

void engine_set_overhead(struct engine *engine, double overhead)
{
	struct cache_settings settings = engine->settings;

	overhead = MIN(MAX(overhead, 1), MAX_OVERHEAD);
	settings.cost = engine_miss_cost(engine->goal, overhead);
	if (!engine->divided && partition_configure(engine_default(engine), &settings) < 0)
		return;
	engine->settings = settings;
	engine->overhead = overhead;
	common_configure(engine);
}

/*
 * A new cost reorders the cache and makes auto forget its evidence, so the noise of a measurement
 * must not count. On a local disk the measured latency is little else than noise.
 */
void engine_set_link(struct engine *engine, int64_t latency, double bytes_per_second)
{
	double overhead = (double)latency / SECOND * bytes_per_second;
	struct overhead_mean *mean = &engine->overhead_mean;

	if (!(overhead >= 0 && bytes_per_second > 0))
		return;
	engine->speeds.latency = (double)latency / SECOND;
	engine->speeds.slow = bytes_per_second;
	mean->accesses = MIN(mean->accesses + mean->unweighed, OVERHEAD_MEMORY);

	double weight = mean->accesses ? (double)mean->unweighed / (double)mean->accesses : 1;

	mean->log2 += MIN(weight, 1) * (log2(MIN(MAX(overhead, 1), MAX_OVERHEAD)) - mean->log2);
	mean->unweighed = 0;
	if (fabs(mean->log2 - log2(engine->overhead)) >= 1)
		engine_set_overhead(engine, exp2(mean->log2));
}

void engine_set_cache_speed(struct engine *engine, double bytes_per_second)
{
	if (bytes_per_second > 0)
		engine->speeds.fast = bytes_per_second;
}

static void age_prefetched(struct engine *engine, bool predicted)
{
	if (engine->prefetching || engine->prefetched.table.count)
		prefetched_age(&engine->prefetched, !predicted,
			       engine->readers ? readers_active(engine->readers) : 1);
}

/*
 * Called after the policy has seen a miss. Admits the file to `partition` if it was prefetched and
 * has arrived, and returns whether it has.
 */
static bool use_prefetched(struct engine *engine, struct partition *partition, uint64_t id)
{
	struct prefetched_file *file = prefetched_find(&engine->prefetched, id);
	bool predicted = file, arrived = file && file->arrived;

	/* Without memory the file stays in the prefetched set, where it can still be evicted. */
	if (file && (!arrived || cache_admit(partition->cache, id, file->size) == 0))
		prefetched_use(&engine->prefetched, file);
	age_prefetched(engine, predicted);
	return arrived;
}

bool engine_access(struct engine *engine, const struct engine_access *access)
{
	uint64_t size = MIN(access->size, CACHE_MAX_FILE_SIZE);
	struct partition *partition = engine_default(engine);

	engine->overhead_mean.unweighed++;
	engine_age(engine, access->time);
	if (engine->timeline) {
		timeline_add(engine->timeline, access->time, access->id, size);
		engine_watch_fans(engine, access->id);
	}
	if (engine->shards)
		shards_access(engine->shards, access->time, access->id, size);
	if (engine->chain && !access->is_extent)
		readers_note(engine->readers, engine->chain, access);
	if (engine->divided) {
		partition = members_find(engine, access->partition);
		shares_note(engine, partition, access);
		partition = members_reassign(engine, access->id, partition);
	}

	bool hit = partition_access(partition, access->id, size) ||
		   (!access->is_extent && use_prefetched(engine, partition, access->id));

	common_access(engine, partition, access->id, size);
	return hit;
}

bool engine_open_divided(struct engine *engine, const struct engine_access *access)
{
	struct prefetched_file *file = prefetched_find(&engine->prefetched, access->id);
	bool predicted = file;

	if (engine->chain)
		readers_note(engine->readers, engine->chain, access);
	if (file)
		prefetched_use(&engine->prefetched, file);
	age_prefetched(engine, predicted);
	return predicted;
}

uint64_t engine_evict_from(struct engine *engine, size_t partition, uint64_t id, uint64_t bytes)
{
	uint64_t freed = program_make_room(engine, partition, bytes);

	return freed +
	       partition_make_room(engine->partitions[partition], id, bytes - MIN(freed, bytes));
}

typedef uint64_t evict_files_fn(struct engine *engine, uint64_t id, uint64_t bytes);

static uint64_t evict_undivided(struct engine *engine, uint64_t id, uint64_t bytes)
{
	return engine_evict_from(engine, 0, id, bytes);
}

/*
 * Evicts in this order: overdue prefetched files, expected ones beyond engine_prefetch_room(), the
 * policy's files, and last the remaining expected ones.
 */
static uint64_t evict(struct engine *engine, evict_files_fn *evict_files, uint64_t id,
		      uint64_t bytes)
{
	struct prefetched_set *prefetched = &engine->prefetched;
	uint64_t room, freed;

	if (!prefetched->bytes)
		return evict_files(engine, id, bytes);
	room = engine_prefetch_room(engine);
	freed = prefetched_evict_overdue(prefetched, bytes);
	if (freed < bytes && prefetched->bytes > room)
		freed += prefetched_evict_expected(prefetched,
						   MIN(bytes - freed, prefetched->bytes - room));
	if (freed < bytes)
		freed += evict_files(engine, id, bytes - freed);
	if (freed < bytes)
		freed += prefetched_evict_expected(prefetched, bytes - freed);
	return freed;
}

uint64_t engine_make_room(struct engine *engine, uint64_t id, uint64_t bytes)
{
	return evict(engine, engine->divided ? shares_make_room : evict_undivided, id, bytes);
}

int engine_admit(struct engine *engine, uint64_t id, uint64_t size)
{
	struct prefetched_file *file = prefetched_find(&engine->prefetched, id);
	int error = 0;

	engine_age(engine, 0);
	if (file)
		prefetched_arrive(&engine->prefetched, file, size);
	else
		error = partition_admit(members_home(engine, id), id, size);
	if (!file && !error && engine->common)
		(void)partition_admit(engine->common, id, size);
	return error;
}

void engine_forget(struct engine *engine, uint64_t id)
{
	struct prefetched_file *file = prefetched_find(&engine->prefetched, id);
	struct partition *holder = members_holder(engine, id);

	if (file)
		prefetched_waste(&engine->prefetched, file);
	if (!holder)
		return;
	partition_forget(holder, id);
	if (engine->common)
		partition_forget(engine->common, id);
	if (holder->shards)
		shards_forget(holder->shards, id);
	if (engine->shards)
		shards_forget(engine->shards, id);
}

/* Estimates the bytes of `count` files from the mean size of the cached ones. */
static uint64_t bytes_of_files(const struct engine *engine, uint64_t count)
{
	uint64_t files = engine->prefetched.table.count + engine_member_files(engine);

	return files > count ? (engine_bytes(engine) / files + 1) * count : UINT64_MAX;
}

bool engine_clean(struct engine *engine)
{
	uint64_t freed = engine->divided ? shares_trim(engine) : 0, bytes = engine_bytes(engine);

	if (bytes <= (engine->cleaning ? engine->low : engine->high)) {
		engine->cleaning = false;
		return freed > 0;
	}

	assert(engine->low <= engine->high);
	uint64_t excess = bytes - engine->low, step = engine->host.files_a_cleaning;
	uint64_t wanted = step ? MIN(excess, bytes_of_files(engine, step)) : excess;
	uint64_t got = evict(engine, engine->divided ? shares_reclaim : evict_undivided, 0, wanted);

	engine->cleaning = got >= wanted && got < excess;
	return freed + got > 0;
}

bool engine_is_cleaning(const struct engine *engine)
{
	return engine->cleaning;
}

uint64_t engine_held_bytes(const struct engine *engine)
{
	return engine_bytes(engine);
}

const char *engine_active_policy(const struct engine *engine)
{
	const struct partition *fullest = engine_default(engine);

	if (engine->common)
		return policy_name(engine->common->settings.policy);
	for (size_t i = 0; i < engine->partition_count; i++)
		if (cache_bytes(engine->partitions[i]->cache) > cache_bytes(fullest->cache))
			fullest = engine->partitions[i];
	return policy_name(fullest->settings.policy);
}

void engine_follow(struct engine *engine, const char *policy)
{
	partition_follow(engine->common ?: engine_default(engine), policy_find(policy));
}

void engine_curve(const struct engine *engine, struct curve *curve)
{
	if (engine->shards)
		shards_curve(engine->shards, curve);
	else
		curve_init(curve, 0, 0, 0);
}
