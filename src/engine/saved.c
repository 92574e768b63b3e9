/*
 * The engine as a stream. Each part is a section that starts with its number. A reader skips the
 * parts that it does not know and whatever follows the fields that it does, so a later release may
 * add either. A part that changes in any other way takes a new number.
 */
#include "private.h"

#include <errno.h>

enum part {
	PART_END,
	PART_CACHE,
	PART_CURVE,
	PART_CHOOSER,
	PART_GUESSES,
	PART_CHAIN,
	PART_SCRIPT
};

int engine_save(const struct engine *engine, engine_write_fn *write, void *context)
{
	struct stream stream = { .write = write, .context = context };

	stream_put(&stream, PART_CACHE);
	stream_put_double(&stream, engine->overhead);
	cache_save(engine->cache, &stream);
	stream_end_section(&stream);
	if (engine->shards) {
		stream_put(&stream, PART_CURVE);
		shards_save(engine->shards, &stream);
		stream_end_section(&stream);
	}
	if (engine->chooser) {
		stream_put(&stream, PART_CHOOSER);
		chooser_save(engine->chooser, &stream);
		stream_end_section(&stream);
	}
	stream_put(&stream, PART_GUESSES);
	guesses_save(&engine->guesses, &stream);
	stream_end_section(&stream);
	if (engine->chain) {
		stream_put(&stream, PART_CHAIN);
		chain_save(engine->chain, &stream);
		stream_end_section(&stream);
	}
	stream_put(&stream, PART_SCRIPT);
	program_save(&engine->program, &stream);
	stream_end_section(&stream);
	stream_put(&stream, PART_END);
	return stream_end_section(&stream);
}

struct survey {
	const struct engine *engine;
	bool (*is_cached)(void *context, uint64_t id);
	void *context;
};

static bool is_still_true(void *context, uint64_t id, bool cached)
{
	const struct survey *survey = context;

	return !cached || survey->is_cached(survey->context, id);
}

static int load_cache(struct engine *engine, struct stream *stream, struct survey *survey)
{
	double overhead = stream_get_double(stream, 1, MAX_OVERHEAD);
	struct cache_settings settings = engine->settings;
	struct cache *cache = cache_create(&settings, engine->host.evict, engine->host.context);
	int error = cache ? cache_load(cache, stream) : -ENOMEM;

	if (!error && engine->chooser) {
		chooser_set_leader(engine->chooser, cache_policy(cache));
		settings.policy = chooser_leader(engine->chooser);
	}
	settings.cost = engine_miss_cost(engine->goal, overhead);
	if (!error) {
		cache_filter(cache, is_still_true, survey);
		error = cache_configure(cache, &settings);
	}
	if (error) {
		cache_destroy(cache);
		return error;
	}
	cache_destroy(engine->cache);
	engine->cache = cache;
	engine->settings = settings;
	engine->overhead = overhead;
	return 0;
}

static int load_curve(struct engine *engine, struct stream *stream)
{
	struct shards *shards = shards_create(SHARDS_FADING);
	int error = shards ? shards_load(shards, stream) : -ENOMEM;

	if (error || !engine->shards) {
		shards_destroy(shards);
		return error;
	}
	shards_destroy(engine->shards);
	engine->shards = shards;
	return 0;
}

static int load_chooser(struct engine *engine, struct stream *stream)
{
	struct chooser *chooser = chooser_create(&engine->settings);
	int error = chooser ? chooser_load(chooser, stream) : -ENOMEM;

	if (error || !engine->chooser) {
		chooser_destroy(chooser);
		return error;
	}
	chooser_destroy(engine->chooser);
	engine->chooser = chooser;
	return 0;
}

static bool is_still_a_guess(void *context, uint64_t id)
{
	const struct survey *survey = context;

	return survey->is_cached(survey->context, id) && !cache_holds(survey->engine->cache, id);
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
	return 0;
}

/* The parts before a damaged one are kept. */
int engine_load(struct engine *engine, engine_read_fn *read,
		bool (*is_cached)(void *context, uint64_t id), void *context)
{
	struct stream stream = { .read = read, .context = context };
	struct survey survey = { engine, is_cached, context };
	uint64_t part;

	do {
		part = stream_get(&stream, UINT64_MAX);
		if (part == PART_CACHE)
			stream_fail(&stream, load_cache(engine, &stream, &survey));
		else if (part == PART_CURVE)
			stream_fail(&stream, load_curve(engine, &stream));
		else if (part == PART_CHOOSER)
			stream_fail(&stream, load_chooser(engine, &stream));
		else if (part == PART_GUESSES)
			guesses_load(&engine->guesses, &stream, is_still_a_guess, &survey);
		else if (part == PART_CHAIN && engine->chain)
			stream_fail(&stream, load_chain(engine, &stream));
		else if (part == PART_SCRIPT)
			program_load(&engine->program, &stream);
	} while (stream_next_section(&stream) == 0 && part != PART_END);
	if (engine->chooser) {
		chooser_set_leader(engine->chooser, engine->settings.policy);
		chooser_configure(engine->chooser, &engine->settings);
	}
	return stream.error;
}
