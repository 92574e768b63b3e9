/*
 * The engine as a stream. Each part is a section that starts with its number. A reader skips the
 * parts that it does not know and whatever follows the fields that it does, so a later release may
 * add either. A part that changes in any other way takes a new number.
 */
#include "private.h"

#include <errno.h>
#include <float.h>

enum part {
	PART_END,
	PART_CACHE,
	PART_CURVE,
	PART_CHOOSER,
	PART_PREFETCHED,
	PART_CHAIN,
	PART_SCRIPT,
	PART_PARTITION, /* the owner of the cache and chooser that follow; else the default */
	PART_RETURNS,
	PART_COMMON_CACHE,
	PART_COMMON_CHOOSER
};

static void save_order(const struct engine *engine, const struct partition *partition,
		       enum part cache_part, enum part chooser_part, struct stream *stream)
{
	stream_put(stream, cache_part);
	stream_put_double(stream, engine->overhead);
	cache_save(partition->cache, stream);
	stream_end_section(stream);
	if (partition->chooser) {
		stream_put(stream, chooser_part);
		chooser_save(partition->chooser, stream);
		stream_end_section(stream);
	}
}

static void save_partition(const struct engine *engine, const struct partition *partition,
			   struct stream *stream)
{
	if (engine->divided) {
		stream_put(stream, PART_PARTITION);
		stream_put(stream, partition->config.tag);
		stream_put(stream, partition->settings.capacity);
		stream_put_double(stream, partition->requests);
		stream_put_double(stream, partition->bytes);
		shards_save(partition->shards, stream);
		stream_end_section(stream);
	}
	save_order(engine, partition, PART_CACHE, PART_CHOOSER, stream);
}

int engine_save(const struct engine *engine, engine_write_fn *write, void *context)
{
	struct stream stream = { .write = write, .context = context };

	for (size_t i = 0; i < engine->partition_count; i++)
		save_partition(engine, engine->partitions[i], &stream);
	if (engine->common)
		save_order(engine, engine->common, PART_COMMON_CACHE, PART_COMMON_CHOOSER, &stream);
	if (engine->shards) {
		stream_put(&stream, PART_CURVE);
		shards_save(engine->shards, &stream);
		stream_end_section(&stream);
	}
	stream_put(&stream, PART_PREFETCHED);
	prefetched_save(&engine->prefetched, &stream);
	stream_end_section(&stream);
	if (engine->chain) {
		stream_put(&stream, PART_CHAIN);
		chain_save(engine->chain, &stream);
		stream_end_section(&stream);
	}
	if (engine->fan_watch.enabled) {
		stream_put(&stream, PART_RETURNS);
		returns_save(&engine->fan_watch.returns, &stream);
		stream_end_section(&stream);
	}
	stream_put(&stream, PART_SCRIPT);
	program_save(&engine->program, &stream);
	stream_end_section(&stream);
	stream_put(&stream, PART_END);
	return stream_end_section(&stream);
}

struct cached_check {
	const struct engine *engine;
	bool (*is_cached)(void *context, uint64_t id);
	void *context;
};

static bool is_ghost_or_cached(void *context, uint64_t id, bool cached)
{
	const struct cached_check *check = context;

	return !cached || check->is_cached(check->context, id);
}

static int load_cache(struct engine *engine, struct partition *partition, struct stream *stream,
		      struct cached_check *check)
{
	double overhead = stream_get_double(stream, 1, MAX_OVERHEAD);
	struct cache_settings settings = partition->settings;
	struct cache *cache = partition_create_cache(partition);
	int error = cache ? cache_load(cache, stream) : -ENOMEM;

	if (!error && partition->chooser) {
		chooser_set_leader(partition->chooser, cache_policy(cache));
		settings.policy = chooser_leader(partition->chooser);
	}
	settings.cost = engine_miss_cost(engine->goal, overhead);
	if (!error) {
		cache_filter(cache, is_ghost_or_cached, check);
		error = cache_configure(cache, &settings);
	}
	if (error) {
		cache_destroy(cache);
		return error;
	}
	cache_destroy(partition->cache);
	partition->cache = cache;
	partition->settings = settings;
	engine->settings.cost = settings.cost;
	engine->overhead = overhead;
	return 0;
}

/* Loads a curve and replaces `*curve` with it. If `*curve` is NULL, the curve is discarded. */
static int load_curve(struct shards **curve, struct stream *stream)
{
	struct shards *shards = shards_create(SHARDS_FADING);
	int error = shards ? shards_load(shards, stream) : -ENOMEM;

	if (error || !*curve) {
		shards_destroy(shards);
		return error;
	}
	shards_destroy(*curve);
	*curve = shards;
	return 0;
}

static int load_chooser(struct partition *partition, struct stream *stream)
{
	struct chooser *chooser = chooser_create(&partition->settings);
	int error = chooser ? chooser_load(chooser, stream) : -ENOMEM;

	if (error || !partition->chooser) {
		chooser_destroy(chooser);
		return error;
	}
	chooser_destroy(partition->chooser);
	partition->chooser = chooser;
	chooser_set_leader(chooser, partition->settings.policy);
	chooser_configure(chooser, &partition->settings);
	return 0;
}

static int remove_row(void *context, const struct ledger_row *row)
{
	const struct ledger *ledger = context;

	ledger->remove(ledger->context, row);
	return 0;
}

/*
 * Returns NULL for a partition that is no longer in the config. The host admits the files of such a
 * partition afresh.
 */
static struct partition *load_partition(struct engine *engine, struct stream *stream)
{
	uint32_t tag = stream_get(stream, UINT32_MAX);
	struct partition *partition = members_find(engine, tag);
	uint64_t plan = stream_get(stream, UINT64_MAX);
	struct ledger *ledger = &engine->host.ledger;

	if (partition->config.tag != tag) {
		if (ledger->scan)
			ledger->scan(ledger->context, tag, 0, remove_row, ledger);
		return NULL;
	}
	if (engine->divided)
		partition->settings.capacity = plan;
	partition->requests = stream_get_double(stream, 0, FLT_MAX);
	partition->bytes = stream_get_double(stream, 0, FLT_MAX);
	stream_fail(stream, load_curve(&partition->shards, stream));
	return partition;
}

static bool is_still_prefetched(void *context, uint64_t id)
{
	const struct cached_check *check = context;

	return check->is_cached(check->context, id) && !members_holder(check->engine, id);
}

/* Opens the ledgers first, so that a file with a row is not also loaded as prefetched. */
static void load_prefetched(struct engine *engine, struct stream *stream,
			    struct cached_check *check)
{
	engine_age(engine, 0);
	prefetched_load(&engine->prefetched, stream, is_still_prefetched, check);
}

static int load_chain(struct engine *engine, struct stream *stream)
{
	struct chain *chain = chain_create();
	int error = chain ? chain_load(chain, stream) : -ENOMEM;

	if (error) {
		chain_destroy(chain);
		return error;
	}
	chain_destroy(engine->chain);
	engine->chain = chain;
	chain_limit(chain, engine->chain_files);
	return 0;
}

/* The parts before a damaged one are kept. */
int engine_load(struct engine *engine, engine_read_fn *read,
		bool (*is_cached)(void *context, uint64_t id), void *context)
{
	struct stream stream = { .read = read, .context = context };
	struct cached_check check = { engine, is_cached, context };
	struct partition *partition = engine_default(engine);
	uint64_t part;

	do {
		part = stream_get(&stream, UINT64_MAX);
		if (part == PART_PARTITION)
			partition = load_partition(engine, &stream);
		else if (part == PART_CACHE && partition)
			stream_fail(&stream, load_cache(engine, partition, &stream, &check));
		else if (part == PART_CURVE)
			stream_fail(&stream, load_curve(&engine->shards, &stream));
		else if (part == PART_CHOOSER && partition)
			stream_fail(&stream, load_chooser(partition, &stream));
		else if (part == PART_COMMON_CACHE && engine->common)
			stream_fail(&stream, load_cache(engine, engine->common, &stream, &check));
		else if (part == PART_COMMON_CHOOSER && engine->common)
			stream_fail(&stream, load_chooser(engine->common, &stream));
		else if (part == PART_PREFETCHED)
			load_prefetched(engine, &stream, &check);
		else if (part == PART_CHAIN && engine->chain)
			stream_fail(&stream, load_chain(engine, &stream));
		else if (part == PART_RETURNS && engine->fan_watch.enabled)
			returns_load(&engine->fan_watch.returns, &stream);
		else if (part == PART_SCRIPT)
			program_load(&engine->program, &stream);
	} while (stream_next_section(&stream) == 0 && part != PART_END);
	engine_age(engine, 0);
	common_configure(engine);
	common_reconcile(engine);
	if (engine->divided)
		shares_divide(engine);
	else if (engine_default(engine)->chooser)
		chooser_configure(engine_default(engine)->chooser,
				  &engine_default(engine)->settings);
	return stream.error;
}

void engine_filter(struct engine *engine, bool (*is_cached)(void *context, uint64_t id),
		   void *context)
{
	struct cached_check check = { engine, is_cached, context };

	engine_age(engine, 0);
	for (size_t i = 0; i < engine->partition_count; i++)
		cache_filter(engine->partitions[i]->cache, is_ghost_or_cached, &check);
	common_reconcile(engine);
}
