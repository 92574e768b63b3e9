/* Which partitions there are, and which of them holds a file. */
#include "private.h"

#include <assert.h>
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

struct partition *members_reassign(struct engine *engine, uint64_t id, struct partition *asker)
{
	struct partition *holder = members_holder(engine, id);

	if (!holder || holder == asker)
		return asker;
	return should_move(holder, asker) && partition_move(holder, asker, id) == 0 ? asker
										    : holder;
}

/* The partitions of a new config, the default last. Some are the engine's, and some are new. */
struct new_set {
	struct partition *list[PARTITIONS_MAX];
	struct shards *new_curves[PARTITIONS_MAX];
	size_t count;
};

static int add_to_new_set(struct new_set *new_set, struct engine *engine, uint32_t tag,
			  const struct cache_settings *settings)
{
	const struct ledger *ledger = &engine->host.ledger;
	const struct partition_host host = { engine, common_evict_member,
					     ledger->find ? ledger : NULL };
	struct partition *partition =
		find_exactly(engine, tag) ?: partition_create(settings, &host, tag);

	if (!partition)
		return -ENOMEM;
	new_set->list[new_set->count++] = partition;
	return 0;
}

static int fill_new_set(struct new_set *new_set, struct engine *engine,
			const struct config_partitions *wanted,
			const struct cache_settings *settings)
{
	for (size_t i = 0; i < wanted->count; i++)
		if (wanted->list[i].tag != PARTITION_DEFAULT &&
		    add_to_new_set(new_set, engine, wanted->list[i].tag, settings) < 0)
			return -ENOMEM;
	if (add_to_new_set(new_set, engine, PARTITION_DEFAULT, settings) < 0)
		return -ENOMEM;
	for (size_t i = 0; wanted->count && i < new_set->count; i++) {
		if (new_set->list[i]->shards)
			continue;
		new_set->new_curves[i] = shards_create(SHARDS_FADING);
		if (!new_set->new_curves[i])
			return -ENOMEM;
	}
	return 0;
}

static void discard_new_set(struct new_set *new_set, const struct engine *engine)
{
	for (size_t i = 0; i < new_set->count; i++) {
		shards_destroy(new_set->new_curves[i]);
		if (!find_exactly(engine, new_set->list[i]->config.tag))
			partition_destroy(new_set->list[i]);
	}
}

struct merger {
	const struct engine_host *host;
	struct partition *from, *to;
};

/* Evicts a file that cannot be moved, because an untracked file would stay for ever. */
static bool move_to_default(void *context, uint64_t id, bool cached)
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
		cache_filter(merger.from->cache, move_to_default, &merger);
		partition_destroy(merger.from);
	}
}

static void take_new_set(struct engine *engine, const struct new_set *new_set,
			 const struct config_partitions *wanted)
{
	for (size_t i = 0; i < new_set->count; i++) {
		struct partition *partition = new_set->list[i];
		const struct config_partition *config =
			partition_find(wanted, partition->config.tag);

		if (config)
			partition->config = *config;
		else
			partition_init(&partition->config, PARTITION_DEFAULT_NAME);
		if (!wanted->count)
			shards_destroy(partition->shards);
		partition->shards =
			wanted->count ? partition->shards ?: new_set->new_curves[i] : NULL;
		engine->partitions[i] = partition;
	}
	assert(new_set->count > 0 && new_set->count <= PARTITIONS_MAX);
	assert(new_set->list[new_set->count - 1]->config.tag == PARTITION_DEFAULT);
	engine->partition_count = new_set->count;
	engine->divided = wanted->count;
}

int members_configure(struct engine *engine, const struct config_partitions *wanted,
		      const struct cache_settings *settings)
{
	struct new_set new_set = { .count = 0 };
	int error = fill_new_set(&new_set, engine, wanted, settings);

	/*
	 * In a divided engine, shares_divide() configures the partitions, and retries on failure.
	 */
	if (!error && !wanted->count)
		error = partition_configure(new_set.list[0], settings);
	if (error) {
		discard_new_set(&new_set, engine);
		return error;
	}
	dissolve_unwanted(engine, wanted);
	take_new_set(engine, &new_set, wanted);
	return 0;
}
