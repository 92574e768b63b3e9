/* Which partitions there are, and which of them holds a file. */
#include "private.h"

#include <errno.h>

static struct partition *find_exactly(const struct engine *engine, uint32_t tag)
{
	for (size_t i = 0; i < engine->partition_count; i++)
		if (engine->partitions[i]->config.tag == tag)
			return engine->partitions[i];
	return NULL;
}

struct partition *members_find(const struct engine *engine, uint32_t tag)
{
	return find_exactly(engine, tag) ?: engine_default(engine);
}

struct partition *members_holder(const struct engine *engine, uint64_t id)
{
	for (size_t i = 0; i < engine->partition_count; i++)
		if (cache_holds(engine->partitions[i]->cache, id))
			return engine->partitions[i];
	return NULL;
}

struct partition *members_home(const struct engine *engine, uint64_t id)
{
	const struct engine_host *host = &engine->host;

	if (!engine->divided)
		return engine_default(engine);
	return members_holder(engine, id)
		       ?: members_find(engine, host->partition_of
						       ? host->partition_of(host->context, id)
						       : PARTITION_DEFAULT);
}

/*
 * A path has one partition, but a file may have many users. If it went to whoever read it last, a
 * backup would carry off everyone's files, and evict them.
 */
static bool should_move(const struct partition *from, const struct partition *to)
{
	if (!from->config.uid.count && !to->config.uid.count)
		return true;
	return cache_bytes(from->cache) > shares_floor(from) &&
	       cache_bytes(to->cache) < shares_floor(to);
}

struct partition *members_settle(struct engine *engine, uint64_t id, struct partition *asker)
{
	struct partition *holder = members_holder(engine, id);

	if (!holder || holder == asker)
		return asker;
	return should_move(holder, asker) && partition_move(holder, asker, id) == 0 ? asker
										    : holder;
}

/* The partitions of a new config, the default last. Some are the engine's, and some are new. */
struct roster {
	struct partition *list[PARTITIONS_MAX];
	struct shards *new_curves[PARTITIONS_MAX];
	size_t count;
};

static int enrol(struct roster *roster, const struct engine *engine, uint32_t tag,
		 const struct cache_settings *settings)
{
	struct partition *partition =
		find_exactly(engine, tag) ?: partition_create(settings, &engine->host, tag);

	if (!partition)
		return -ENOMEM;
	roster->list[roster->count++] = partition;
	return 0;
}

static int fill_roster(struct roster *roster, const struct engine *engine,
		       const struct config_partitions *wanted,
		       const struct cache_settings *settings)
{
	for (size_t i = 0; i < wanted->count; i++)
		if (wanted->list[i].tag != PARTITION_DEFAULT &&
		    enrol(roster, engine, wanted->list[i].tag, settings) < 0)
			return -ENOMEM;
	if (enrol(roster, engine, PARTITION_DEFAULT, settings) < 0)
		return -ENOMEM;
	for (size_t i = 0; wanted->count && i < roster->count; i++) {
		if (roster->list[i]->shards)
			continue;
		roster->new_curves[i] = shards_create(SHARDS_FADING);
		if (!roster->new_curves[i])
			return -ENOMEM;
	}
	return 0;
}

static void discard_roster(struct roster *roster, const struct engine *engine)
{
	for (size_t i = 0; i < roster->count; i++) {
		shards_destroy(roster->new_curves[i]);
		if (!find_exactly(engine, roster->list[i]->config.tag))
			partition_destroy(roster->list[i]);
	}
}

struct merger {
	const struct engine_host *host;
	struct partition *from, *to;
};

/* A file that the engine lost track of would stay for ever. */
static bool hand_on(void *context, uint64_t id, bool cached)
{
	const struct merger *merger = context;

	if (cached &&
	    cache_admit(merger->to->cache, id, cache_size_of(merger->from->cache, id)) < 0)
		merger->host->evict(merger->host->context, id);
	return false;
}

static void dissolve_unwanted(struct engine *engine, const struct config_partitions *wanted)
{
	for (size_t i = 0; i + 1 < engine->partition_count; i++) {
		struct merger merger = { &engine->host, engine->partitions[i],
					 engine_default(engine) };

		if (partition_find(wanted, merger.from->config.tag))
			continue;
		cache_filter(merger.from->cache, hand_on, &merger);
		partition_destroy(merger.from);
	}
}

static void take_roster(struct engine *engine, const struct roster *roster,
			const struct config_partitions *wanted)
{
	for (size_t i = 0; i < roster->count; i++) {
		struct partition *partition = roster->list[i];
		const struct config_partition *config =
			partition_find(wanted, partition->config.tag);

		if (config)
			partition->config = *config;
		else
			partition_init(&partition->config, PARTITION_DEFAULT_NAME);
		if (!wanted->count)
			shards_destroy(partition->shards);
		partition->shards =
			wanted->count ? partition->shards ?: roster->new_curves[i] : NULL;
		engine->partitions[i] = partition;
	}
	engine->partition_count = roster->count;
	engine->divided = wanted->count;
}

int members_configure(struct engine *engine, const struct config_partitions *wanted,
		      const struct cache_settings *settings)
{
	struct roster roster = { .count = 0 };
	int error = fill_roster(&roster, engine, wanted, settings);

	/* Of several, each takes the settings with its share, and tries again if it cannot. */
	if (!error && !wanted->count)
		error = partition_configure(roster.list[0], settings);
	if (error) {
		discard_roster(&roster, engine);
		return error;
	}
	dissolve_unwanted(engine, wanted);
	take_roster(engine, &roster, wanted);
	return 0;
}
