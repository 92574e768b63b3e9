#include "chooser.h"

#include <assert.h>
#include <errno.h>
#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/sample.h>
#include <larder/base/util.h>

/* The first candidate leads until there is evidence for another. */
static const char *const candidates[] = { "lrfu", "lvct", "arc", "lirs", "loop" };

#define CANDIDATES ARRAY_SIZE(candidates)
#define OUTCOMES   (1U << CANDIDATES)

#define SHADOW_FILES	   1024 /* the sample is halved at twice this, and doubled at half */
#define SHADOW_MAX_FILES   (16 * SHADOW_FILES)
#define MAX_HALVINGS	   32
#define REVIEW_INTERVAL	   32 /* sampled requests */
#define HALF_LIFE_PER_FILE 8  /* sampled requests, for each file in a shadow */
#define HALF_LIFE_LEAST	   2048
#define SIGNIFICANCE	   2 /* standard deviations */

/* The fading sums for the requests that one set of shadows missed, and the others hit. */
struct outcome {
	double cost, squares;
};

struct chooser {
	struct cache_settings settings;
	struct cache *shadows[CANDIDATES];
	size_t leader;
	unsigned halvings; /* of the sample */
	double rate;	   /* 2 ^ -halvings */
	unsigned unreviewed;
	uint64_t last_id, last_size;	   /* of the last sampled request */
	struct outcome outcomes[OUTCOMES]; /* indexed by the bit mask of the shadows that missed */
};

static struct cache_settings shadow_settings(const struct chooser *chooser, size_t candidate)
{
	return (struct cache_settings){
		.policy = policy_find(candidates[candidate]),
		.capacity = chooser->settings.capacity >> chooser->halvings,
		.cost = chooser->settings.cost,
		.ghost_allowance = (uint64_t)CACHE_GHOST_ALLOWANCE >> chooser->halvings,
	};
}

static void fit(const struct chooser *chooser, struct cache *shadow, uint64_t id, uint64_t extra)
{
	uint64_t bytes = cache_bytes(shadow) + extra;
	uint64_t capacity = chooser->settings.capacity >> chooser->halvings;

	if (bytes > capacity)
		cache_make_room(shadow, id, bytes - capacity);
}

/* Allocation failures in a shadow are ignored: they only make the shadow less exact. */
static void configure_shadows(struct chooser *chooser)
{
	chooser->rate = ldexp(1, -(int)chooser->halvings);
	for (size_t i = 0; i < CANDIDATES; i++) {
		struct cache_settings settings = shadow_settings(chooser, i);

		(void)cache_configure(chooser->shadows[i], &settings);
		fit(chooser, chooser->shadows[i], 0, 0);
	}
}

struct chooser *chooser_create(const struct cache_settings *settings)
{
	struct chooser *chooser = calloc(1, sizeof(*chooser));

	if (!chooser)
		return NULL;
	chooser->settings = *settings;
	chooser->rate = 1;
	for (size_t i = 0; i < CANDIDATES; i++) {
		struct cache_settings own = shadow_settings(chooser, i);

		chooser->shadows[i] = cache_create(&own, NULL, NULL);
		if (!chooser->shadows[i]) {
			chooser_destroy(chooser);
			return NULL;
		}
	}
	return chooser;
}

void chooser_destroy(struct chooser *chooser)
{
	for (size_t i = 0; chooser && i < CANDIDATES; i++)
		cache_destroy(chooser->shadows[i]);
	free(chooser);
}

void chooser_configure(struct chooser *chooser, const struct cache_settings *settings)
{
	if (!miss_cost_equal(settings->cost, chooser->settings.cost))
		memset(chooser->outcomes, 0, sizeof(chooser->outcomes));
	chooser->settings = *settings;
	configure_shadows(chooser);
}

const struct policy *chooser_leader(const struct chooser *chooser)
{
	assert(chooser->leader < CANDIDATES);
	return policy_find(candidates[chooser->leader]);
}

void chooser_set_leader(struct chooser *chooser, const struct policy *policy)
{
	for (size_t i = 0; i < CANDIDATES; i++)
		if (policy_find(candidates[i]) == policy)
			chooser->leader = i;
}

static bool is_sampled(const struct chooser *chooser, uint64_t id)
{
	return sample_point(sample_hash(id)) < chooser->rate;
}

static bool stays_sampled(void *context, uint64_t id, bool cached)
{
	return is_sampled(context, id);
}

static void resample(struct chooser *chooser, uint64_t files)
{
	double sampled = (double)files * chooser->rate;
	uint64_t most = 0;

	for (size_t i = 0; i < CANDIDATES; i++)
		most = MAX(most, cache_files(chooser->shadows[i]));
	if ((sampled > 2 * SHADOW_FILES || most > SHADOW_MAX_FILES) &&
	    chooser->halvings < MAX_HALVINGS) {
		chooser->halvings++;
		chooser->rate /= 2;
		for (size_t i = 0; i < CANDIDATES; i++)
			cache_filter(chooser->shadows[i], stays_sampled, chooser);
		configure_shadows(chooser);
	} else if (2 * sampled < SHADOW_FILES && 4 * most < SHADOW_MAX_FILES && chooser->halvings) {
		chooser->halvings--;
		configure_shadows(chooser);
	}
}

/* What the rival has saved over the leader, beyond what luck could have. */
static double proven_saving(const struct chooser *chooser, size_t rival)
{
	double saving = 0, variance = 0;

	for (unsigned missed = 1; missed < OUTCOMES; missed++) {
		int sign = (int)(missed >> chooser->leader & 1) - (int)(missed >> rival & 1);

		saving += sign * chooser->outcomes[missed].cost;
		variance += sign * sign * chooser->outcomes[missed].squares;
	}
	return saving - SIGNIFICANCE * sqrt(variance);
}

static void fade(struct chooser *chooser, uint64_t files)
{
	double half_life =
		MAX(HALF_LIFE_PER_FILE * ((double)files * chooser->rate), HALF_LIFE_LEAST);
	double factor = exp2(-REVIEW_INTERVAL / half_life);

	for (unsigned missed = 0; missed < OUTCOMES; missed++) {
		struct outcome *outcome = &chooser->outcomes[missed];

		outcome->cost *= factor;
		outcome->squares *= factor * factor;
		if (outcome->squares < FLT_MIN)
			*outcome = (struct outcome){ 0 };
	}
}

static bool review(struct chooser *chooser, uint64_t files)
{
	size_t leader = chooser->leader;
	double best = 0;

	for (size_t rival = 0; rival < CANDIDATES; rival++) {
		double saving = proven_saving(chooser, rival);

		if (saving > best) {
			best = saving;
			leader = rival;
		}
	}
	chooser->leader = leader;
	chooser->unreviewed = 0;
	fade(chooser, files);
	resample(chooser, files);
	return best > 0;
}

static bool fits(const struct chooser *chooser, uint64_t size)
{
	return size <= chooser->settings.capacity >> chooser->halvings;
}

bool chooser_access(struct chooser *chooser, uint64_t id, uint64_t size, uint64_t files)
{
	unsigned missed = 0;
	double cost;

	if (!is_sampled(chooser, id))
		return false;
	for (size_t i = 0; i < CANDIDATES; i++) {
		struct cache *shadow = chooser->shadows[i];

		if (cache_access(shadow, id, size))
			continue;
		missed |= 1U << i;
		if (fits(chooser, size)) {
			fit(chooser, shadow, id, size);
			(void)cache_admit(shadow, id, size);
		}
	}
	cost = miss_cost_of(chooser->settings.cost, size);
	chooser->outcomes[missed].cost += cost;
	chooser->outcomes[missed].squares += cost * cost;
	chooser->last_id = id;
	chooser->last_size = size;
	return ++chooser->unreviewed >= REVIEW_INTERVAL && review(chooser, files);
}

void chooser_admit(struct chooser *chooser, uint64_t id, uint64_t size, uint64_t files)
{
	if ((id == chooser->last_id && size == chooser->last_size) || !is_sampled(chooser, id))
		return;
	for (size_t i = 0; i < CANDIDATES; i++) {
		if (fits(chooser, size))
			(void)cache_admit(chooser->shadows[i], id, size);
		else
			cache_forget(chooser->shadows[i], id);
		fit(chooser, chooser->shadows[i], id, 0);
	}
	/* Files that are warmed or written come with no request, and so with no review. */
	if ((double)files * chooser->rate > 4 * SHADOW_FILES)
		resample(chooser, files);
}

void chooser_forget(struct chooser *chooser, uint64_t id)
{
	for (size_t i = 0; i < CANDIDATES; i++)
		cache_forget(chooser->shadows[i], id);
}

void chooser_save(const struct chooser *chooser, struct stream *stream)
{
	stream_put(stream, CANDIDATES);
	stream_put(stream, chooser->halvings);
	stream_put(stream, chooser->unreviewed);
	stream_put(stream, chooser->last_id);
	stream_put(stream, chooser->last_size);
	stream_put_double(stream, chooser->settings.cost.per_file);
	stream_put_double(stream, chooser->settings.cost.per_byte);
	for (unsigned missed = 0; missed < OUTCOMES; missed++) {
		stream_put_double(stream, chooser->outcomes[missed].cost);
		stream_put_double(stream, chooser->outcomes[missed].squares);
	}
	for (size_t i = 0; i < CANDIDATES; i++)
		cache_save(chooser->shadows[i], stream);
}

int chooser_load(struct chooser *chooser, struct stream *stream)
{
	if (stream_get(stream, UINT64_MAX) != CANDIDATES)
		return stream_fail(stream, -EPROTONOSUPPORT);
	chooser->halvings = stream_get(stream, MAX_HALVINGS);
	chooser->unreviewed = stream_get(stream, REVIEW_INTERVAL);
	chooser->last_id = stream_get(stream, UINT64_MAX);
	chooser->last_size = stream_get(stream, UINT64_MAX);
	chooser->settings.cost.per_file = stream_get_double(stream, 0, FLT_MAX);
	chooser->settings.cost.per_byte = stream_get_double(stream, 0, FLT_MAX);
	for (unsigned missed = 0; missed < OUTCOMES; missed++) {
		chooser->outcomes[missed].cost = stream_get_double(stream, 0, DBL_MAX);
		chooser->outcomes[missed].squares = stream_get_double(stream, 0, DBL_MAX);
	}
	for (size_t i = 0; i < CANDIDATES && !stream->error; i++)
		cache_load(chooser->shadows[i], stream);
	return stream->error;
}
