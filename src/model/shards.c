#include <larder/model/shards.h>

#include <errno.h>
#include <float.h>
#include <math.h>
#include <stdlib.h>

#include <larder/base/clock.h>
#include <larder/base/sample.h>

#include "histogram.h"
#include "oversized.h"

#define SLOTS		32768
#define MAX_EXACT_SLOTS ((uint32_t)1 << 31)
/* Files that are sampled by their size. Left to chance, a few large ones would decide the bytes. */
#define SIZE_SAMPLES 8192
#define MAX_SCALE    0x1p53
#define MAX_SIZE     ((uint64_t)1 << 48)

/* A fading curve halves in this time, or in this many requests for each file, if that is sooner. */
#define HALF_LIFE_TIME	   (7 * 24 * 3600 * SECOND)
#define HALF_LIFE_PER_FILE 8
#define HALF_LIFE_LEAST	   4096
#define FADE_STEP	   0.125 /* half-lives */

struct tally {
	double requests, bytes;
};

struct shards {
	enum shards_mode mode;
	uint64_t requests;
	struct tally all;      /* all requests, counted exactly */
	struct tally expected; /* all requests, as the sample estimates them */
	struct stack stack;
	struct oversized_files oversized;
	double files;			       /* that the sample stands for */
	double unfaded;			       /* half-lives since the last fading */
	int64_t last_time;		       /* 0: unknown */
	struct tally gains[HISTOGRAM_BUCKETS]; /* hits at each size, less those at the one before */
};

struct shards *shards_create(enum shards_mode mode)
{
	struct shards *shards = calloc(1, sizeof(*shards));

	if (!shards)
		return NULL;
	shards->mode = mode;
	shards->stack = (struct stack){ .scale = 1, .span = 1 };
	if (stack_grow(&shards->stack, SLOTS) < 0) {
		shards_destroy(shards);
		return NULL;
	}
	return shards;
}

void shards_destroy(struct shards *shards)
{
	if (!shards)
		return;
	stack_finish(&shards->stack);
	free(shards);
}

static bool is_sampled(const struct stack *stack, uint64_t hash, uint64_t size)
{
	double point = sample_point(hash);

	return point * stack->scale < 1 || point * stack->span < (double)(int64_t)size;
}

static void compact(struct shards *shards)
{
	struct stack *stack = &shards->stack;

	stack_compact(stack);
	oversized_rebuild(&shards->oversized, stack);
	shards->files = 0;
	for (uint32_t i = 0; i < stack->top; i++)
		shards->files += stack_weight(stack, stack->slots[i].size);
}

/* Lowers both chances, so that about `files` are left. */
static void thin(struct stack *stack, uint32_t files)
{
	stack->scale = MIN(stack->scale * stack->files / files, MAX_SCALE);
	stack->span = MAX(stack->span, (double)stack->bytes / SIZE_SAMPLES);
	for (uint32_t i = 0; i < stack->top; i++) {
		struct stack_slot *slot = &stack->slots[i];

		if (slot->size != STACK_HOLE && !is_sampled(stack, slot->hash, slot->size))
			slot->size = STACK_HOLE;
	}
}

/* Frees a good share of the slots, so that compaction is rare. */
static int free_slots(struct shards *shards)
{
	struct stack *stack = &shards->stack;

	if (shards->mode != SHARDS_EXACT) {
		if (stack->files > SLOTS / 4 * 3)
			thin(stack, SLOTS / 4 * 3);
	} else if (stack->files > stack->room / 2) {
		if (stack->room == MAX_EXACT_SLOTS || stack_grow(stack, stack->room * 2) < 0)
			return -ENOMEM;
	}
	compact(shards);
	return 0;
}

static void tally_add(struct tally *tally, struct tally amount, double times)
{
	tally->requests += amount.requests * times;
	tally->bytes += amount.bytes * times;
}

/* A hit in the caches of at least `least` bytes that are smaller than `limit`; 0 is no limit. */
static void count_hit(struct shards *shards, struct tally request, uint64_t least, uint64_t limit)
{
	if (limit && least >= limit)
		return;
	tally_add(&shards->gains[histogram_bucket(least)], request, 1);
	if (limit)
		tally_add(&shards->gains[histogram_bucket(limit)], request, -1);
}

static void count_reuse(struct shards *shards, struct tally request, uint32_t position)
{
	const struct stack *stack = &shards->stack;
	uint64_t distance = stack_bytes_above(stack, position) + stack->slots[position].size;
	uint64_t limit = 0;

	for (size_t i = 0; i < shards->oversized.count; i++) {
		struct oversized_file file = shards->oversized.list[i];

		if (file.position > position) {
			count_hit(shards, request, distance, limit);
			distance -= stack_weighted(stack, file.size);
			limit = file.size;
		}
	}
	count_hit(shards, request, distance, limit);
}

static void remove_file(struct shards *shards, uint32_t position)
{
	shards->files -= stack_weight(&shards->stack, shards->stack.slots[position].size);
	oversized_remove(&shards->oversized, position);
	stack_remove(&shards->stack, position);
}

static int take_sample(struct shards *shards, uint64_t hash, uint64_t size)
{
	struct stack *stack = &shards->stack;
	double weight = stack_weight(stack, size);
	struct tally request = { weight, weight * (double)size };
	uint32_t position = stack_find(stack, hash);

	tally_add(&shards->expected, request, 1);
	if (position != STACK_NONE) {
		count_reuse(shards, request, position);
		remove_file(shards, position);
	}
	if (stack->top == stack->room) /* compaction could not free a slot */
		return 0;
	stack_push(stack, hash, size);
	oversized_offer(&shards->oversized, stack, stack->top - 1);
	shards->files += weight;
	return stack->top == stack->room ? free_slots(shards) : 0;
}

static void fade(struct shards *shards, int64_t time)
{
	double loss;

	shards->unfaded += 1 / MAX(HALF_LIFE_PER_FILE * shards->files, HALF_LIFE_LEAST);
	if (shards->last_time && time > shards->last_time)
		shards->unfaded += ((double)time - (double)shards->last_time) / HALF_LIFE_TIME;
	shards->last_time = time;
	if (shards->unfaded < FADE_STEP)
		return;
	loss = exp2(-shards->unfaded) - 1;
	shards->unfaded = 0;
	tally_add(&shards->all, shards->all, loss);
	tally_add(&shards->expected, shards->expected, loss);
	for (struct tally *gain = shards->gains; gain < shards->gains + HISTOGRAM_BUCKETS; gain++) {
		/* Left to shrink for ever, they would become slow subnormal numbers. */
		if (fabs(gain->requests) + fabs(gain->bytes) < FLT_MIN)
			*gain = (struct tally){ 0 };
		tally_add(gain, *gain, loss);
	}
}

int shards_access(struct shards *shards, int64_t time, uint64_t id, uint64_t size)
{
	uint64_t hash = sample_hash(id);

	size = MIN(size, MAX_SIZE);
	if (shards->mode == SHARDS_FADING)
		fade(shards, time);
	shards->requests++;
	shards->all.requests++;
	shards->all.bytes += (double)(int64_t)size;
	return is_sampled(&shards->stack, hash, size) ? take_sample(shards, hash, size) : 0;
}

void shards_forget(struct shards *shards, uint64_t id)
{
	uint32_t position = stack_find(&shards->stack, sample_hash(id));

	if (position != STACK_NONE)
		remove_file(shards, position);
}

static double ratio(double part, double whole)
{
	return whole > 0 ? MIN(MAX(part / whole, 0), 1) : 0;
}

/*
 * Dividing the sample's misses by the true total is SHARDS's adjustment: what the sample has too
 * much or too little of is mostly requests for a few popular files, and those hit.
 */
void shards_measure(const struct shards *shards, struct curve *curve)
{
	struct tally misses = shards->expected;
	size_t bucket = 0;

	for (size_t i = 0; i < curve->count; i++) {
		struct curve_point *point = &curve->points[i];
		size_t last = histogram_bucket(i + 1 < curve->count ? point->size : UINT64_MAX);

		for (; bucket <= last; bucket++)
			tally_add(&misses, shards->gains[bucket], -1);
		point->miss_ratio = ratio(misses.requests, shards->all.requests);
		point->byte_miss_ratio = ratio(misses.bytes, shards->all.bytes);
	}
}

uint64_t shards_bytes(const struct shards *shards)
{
	return MIN(shards->stack.bytes, HISTOGRAM_MAX_SIZE);
}

void shards_curve(const struct shards *shards, struct curve *curve)
{
	curve_init(curve, shards->requests, shards->oversized.largest_other, shards_bytes(shards));
	shards_measure(shards, curve);
}

static void save_tally(struct tally tally, struct stream *stream)
{
	stream_put_double(stream, tally.requests);
	stream_put_double(stream, tally.bytes);
}

void shards_save(const struct shards *shards, struct stream *stream)
{
	const struct stack *stack = &shards->stack;

	stream_put(stream, shards->requests);
	stream_put_double(stream, shards->unfaded);
	save_tally(shards->all, stream);
	save_tally(shards->expected, stream);
	for (size_t bucket = 0; bucket < HISTOGRAM_BUCKETS; bucket++)
		save_tally(shards->gains[bucket], stream);
	stream_put_double(stream, stack->scale);
	stream_put_double(stream, stack->span);
	stream_put(stream, stack->files);
	for (uint32_t i = 0; i < stack->top; i++) {
		if (stack->slots[i].size != STACK_HOLE) {
			stream_put(stream, stack->slots[i].hash);
			stream_put(stream, stack->slots[i].size);
		}
	}
}

static void load_tally(struct tally *tally, struct stream *stream)
{
	tally->requests = stream_get_double(stream, -FLT_MAX, FLT_MAX);
	tally->bytes = stream_get_double(stream, -FLT_MAX, FLT_MAX);
}

int shards_load(struct shards *shards, struct stream *stream)
{
	struct stack *stack = &shards->stack;

	shards->requests = stream_get(stream, INT64_MAX);
	shards->unfaded = stream_get_double(stream, 0, FADE_STEP);
	load_tally(&shards->all, stream);
	load_tally(&shards->expected, stream);
	for (size_t bucket = 0; bucket < HISTOGRAM_BUCKETS; bucket++)
		load_tally(&shards->gains[bucket], stream);
	stack->scale = stream_get_double(stream, 1, MAX_SCALE);
	stack->span = stream_get_double(stream, 1, (double)HISTOGRAM_MAX_SIZE);
	stack->top = stream_get(stream, SLOTS - 1);
	for (uint32_t i = 0; i < stack->top; i++) {
		stack->slots[i].hash = stream_get(stream, UINT64_MAX);
		stack->slots[i].size = stream_get(stream, MAX_SIZE);
	}
	if (!stream->error)
		compact(shards);
	return stream->error;
}
