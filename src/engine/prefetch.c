/* Which files to fetch before they are asked for. */
#include "private.h"

#include <errno.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

/* How far ahead of one reader to fetch. Each step that the chain knew doubles the files. */
#define FILES_AT_FIRST 8
#define FILES_AT_MOST  32
#define BYTES_AT_MOST  (256 * MIB)
#define STEPS_AT_MOST  48

/* Any fetch takes some work here, and holds up others on the link and at the server. */
#define OVERHEAD_SECONDS   100e-6
#define OVERHEAD_LATENCIES 0.25
#define LOST_SHARE	   0.25 /* of what is evicted, fetched again */

/* The least probability worth a prefetch: normally, and while the chain has no credit. */
#define PROBABILITY_AT_LEAST	   OVERHEAD_LATENCIES
#define PROBABILITY_WITHOUT_CREDIT 0.8

/*
 * The seconds saved: (bytes gained − bytes lost) × (1 / slow − 1 / fast) − overhead + latency
 * saved. A wrong prediction loses the file's bytes and, in a full cache, a share of the bytes that
 * the file displaces.
 */
static double expected_gain(const struct engine *engine, uint64_t size, double probability)
{
	const struct speeds *speeds = &engine->speeds;
	bool evicts = engine_bytes(engine) + size > engine->low;
	double gained = probability * (double)size;
	double lost = (1 - probability) * (double)size * (evicts ? 1 + LOST_SHARE : 1);
	double saving = 1 / speeds->slow - 1 / speeds->fast;
	double overhead = OVERHEAD_SECONDS + OVERHEAD_LATENCIES * speeds->latency;

	/* However fast the link, a lost byte costs its writing. */
	return gained * saving - lost * MAX(saving, 1 / speeds->fast) - overhead +
	       probability * speeds->latency;
}

bool engine_worth_prefetching(const struct engine *engine, uint64_t size, double probability)
{
	return engine->prefetching && size <= engine_prefetch_room(engine) &&
	       expected_gain(engine, size, probability) > 0;
}

bool engine_predictor_pays(const struct engine *engine, enum engine_predictor predictor)
{
	return prefetched_has_credit(&engine->prefetched, predictor);
}

struct engine_prefetch_counts engine_prefetch_counts(const struct engine *engine)
{
	return engine->prefetched.counts;
}

bool engine_is_prefetched(const struct engine *engine, uint64_t id)
{
	return prefetched_find(&engine->prefetched, id);
}

int engine_announce(struct engine *engine, uint64_t id, enum engine_predictor predictor)
{
	struct prefetched_file *file = prefetched_find(&engine->prefetched, id);

	if (file)
		prefetched_renew(&engine->prefetched, file);
	if (file || members_holder(engine, id))
		return -EEXIST;
	return prefetched_add(&engine->prefetched, id, predictor);
}

/* Asks the host for a file, unless it is already prefetched. Returns 0 or the host's error. */
static int fetch(struct engine *engine, uint64_t id)
{
	struct prefetched_file *file = prefetched_find(&engine->prefetched, id);
	int error;

	if (file) {
		prefetched_renew(&engine->prefetched, file);
		return 0;
	}
	error = engine->host.prefetch(engine->host.context, id);
	if (error == -ENOENT)
		chain_forget(engine->chain, id);
	/* If the file cannot be tracked as prefetched, it is admitted like any other. */
	if (!error)
		(void)prefetched_add(&engine->prefetched, id, ENGINE_BY_CHAIN);
	return error;
}

static void look_ahead(struct engine *engine, const struct chain_cursor *cursor)
{
	struct chain_result next[STEPS_AT_MOST];
	double least = prefetched_has_credit(&engine->prefetched, ENGINE_BY_CHAIN)
			       ? PROBABILITY_AT_LEAST
			       : PROBABILITY_WITHOUT_CREDIT;
	size_t count = chain_predict(engine->chain, cursor, least, next, ARRAY_SIZE(next));
	unsigned files = MIN(FILES_AT_FIRST << MIN(MAX(cursor->streak, 0), 8), FILES_AT_MOST);
	uint64_t room = engine_prefetch_room(engine) / readers_active(engine->readers), bytes = 0;

	for (size_t i = 0; i < count && files && bytes < BYTES_AT_MOST; i++) {
		if (members_holder(engine, next[i].id) || bytes + next[i].size > room ||
		    !engine_worth_prefetching(engine, next[i].size, next[i].probability))
			continue;
		if (fetch(engine, next[i].id) == -EAGAIN)
			break;
		bytes += next[i].size;
		files--;
	}
}

void engine_prefetch(struct engine *engine)
{
	const struct chain_cursor *cursor;

	while (engine->chain && (cursor = readers_take_moved(engine->readers)))
		if (engine->prefetching)
			look_ahead(engine, cursor);
}

size_t engine_next(const struct engine *engine, uint64_t id, struct engine_next *next, size_t most)
{
	struct chain_result results[ENGINE_MAX_NEXT];
	size_t count = 0;

	if (engine->chain)
		count = chain_next(engine->chain, id, results, MIN(most, ARRAY_SIZE(results)));
	for (size_t i = 0; i < count; i++)
		next[i] = (struct engine_next){ results[i].id, results[i].probability };
	return count;
}
