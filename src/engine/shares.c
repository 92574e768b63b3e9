/*
 * Decides how much of the cache each partition gets, and so which partition gives up a file. A
 * share is not a hard limit: nothing is evicted while there is room, so space that one partition
 * leaves idle serves the others.
 */
#include "private.h"

#include <assert.h>
#include <math.h>
#include <string.h>

#include <larder/base/clock.h>

/* In accesses. The shares are worked out anew after an eighth as many as there are cached files. */
#define INTERVAL_DIVISOR 8
#define INTERVAL_LEAST	 32
#define INTERVAL_MOST	 2048

/* The half-life, in accesses, of a partition's counts of requests and bytes. */
#define HALF_LIFE_PER_FILE 8
#define HALF_LIFE_LEAST	   4096
#define LEAST_REQUESTS	   1e-6 /* fading stops here, so that idle files yield only to useful ones */

#define GROWTH	       1.25 /* of a footprint, before the shares are next worked out */
#define PLAN_LEAST     64   /* a policy plans for at least 1/64 of the cache */
#define PLAN_TOLERANCE 32   /* a policy is resized only by more than 1/32 of its capacity */

static struct target hit_ratio_target(const struct partition *partition)
{
	return (struct target){ .weights.misses = 1,
				.most = 1 - partition->config.target_hit_ratio };
}

/* The mean time to read a whole file. */
static struct target latency_target(const struct partition *partition, const struct speeds *speeds)
{
	double size = partition->requests > 0 ? partition->bytes / partition->requests : 0;

	if (!partition->config.target_latency)
		return (struct target){ .most = 0 };
	return (struct target){
		.weights = { speeds->latency, size / speeds->slow },
		.most = (double)partition->config.target_latency / SECOND - size / speeds->fast,
	};
}

static void update_claim(const struct engine *engine, struct partition *partition)
{
	struct miss_cost cost = engine->settings.cost;
	struct claim *claim = &partition->claim;
	uint64_t known = MAX(shards_bytes(partition->shards), cache_bytes(partition->cache));

	curve_init_around(&claim->curve, engine->low);
	shards_measure(partition->shards, &claim->curve);
	claim->cost = (struct weights){ cost.per_file * partition->requests,
					cost.per_byte * partition->bytes };
	claim->targets[0] = hit_ratio_target(partition);
	claim->targets[1] = latency_target(partition, &engine->speeds);
	claim->footprint = (uint64_t)(GROWTH * (double)MIN(known, engine->capacity));
	claim->least = MIN(partition->min_size, claim->footprint);
	claim->most = partition_bytes(partition->config.max_size, engine->capacity);
}

static void set_min_sizes(struct engine *engine)
{
	double sum = 0;

	for (size_t i = 0; i < engine->partition_count; i++) {
		struct partition *partition = engine->partitions[i];

		partition->min_size = partition_bytes(partition->config.min_size, engine->capacity);
		sum += (double)partition->min_size;
	}
	for (size_t i = 0; i < engine->partition_count && sum > (double)engine->low; i++)
		engine->partitions[i]->min_size =
			share_of(engine->partitions[i]->min_size, (double)engine->low / sum);
}

static bool is_close(const struct cache_settings *now, const struct cache_settings *wanted)
{
	uint64_t change =
		MAX(now->capacity, wanted->capacity) - MIN(now->capacity, wanted->capacity);

	return change <= now->capacity / PLAN_TOLERANCE && now->versatile == wanted->versatile &&
	       (now->versatile || now->policy == wanted->policy) &&
	       miss_cost_equal(now->cost, wanted->cost);
}

static void resize_policy(const struct engine *engine, struct partition *partition)
{
	struct cache_settings settings = engine->settings;

	settings.capacity = MAX(partition->claim.share, settings.capacity / PLAN_LEAST);
	if (!is_close(&partition->settings, &settings))
		(void)partition_configure(partition, &settings);
}

void shares_divide(struct engine *engine)
{
	struct claim *claims[PARTITIONS_MAX];

	assert(engine->divided);
	set_min_sizes(engine);
	for (size_t i = 0; i < engine->partition_count; i++) {
		update_claim(engine, engine->partitions[i]);
		claims[i] = &engine->partitions[i]->claim;
	}
	allocate(claims, engine->partition_count, engine->low, engine->settings.versatile);
	for (size_t i = 0; i < engine->partition_count; i++)
		resize_policy(engine, engine->partitions[i]);
	engine->interval = MIN(MAX(engine_member_files(engine) / INTERVAL_DIVISOR, INTERVAL_LEAST),
			       INTERVAL_MOST);
}

static void fade(struct engine *engine)
{
	uint64_t half_life = MAX(HALF_LIFE_PER_FILE * engine_member_files(engine), HALF_LIFE_LEAST);
	double factor = exp2(-(double)engine->unreviewed / (double)half_life);

	for (size_t i = 0; i < engine->partition_count; i++) {
		struct partition *partition = engine->partitions[i];

		if (partition->requests > LEAST_REQUESTS) {
			partition->requests *= factor;
			partition->bytes *= factor;
		}
	}
	engine->unreviewed = 0;
}

void shares_note(struct engine *engine, struct partition *asker, const struct engine_access *access)
{
	assert(engine->divided && asker->shards);
	shards_access(asker->shards, access->time, access->id, access->size);
	asker->requests++;
	asker->bytes += (double)MIN(access->size, CACHE_MAX_FILE_SIZE);
	if (++engine->unreviewed < engine->interval)
		return;
	fade(engine);
	shares_divide(engine);
}

uint64_t shares_prefetch_room(const struct engine *engine)
{
	uint64_t unearned = engine->low;

	for (size_t i = 0; i < engine->partition_count; i++)
		unearned -= engine->partitions[i]->claim.earned;
	assert(unearned <= engine->low);
	return MAX(unearned, engine->settings.capacity / 8);
}

uint64_t shares_left_by_prefetching(const struct engine *engine, const struct partition *partition,
				    uint64_t bytes)
{
	uint64_t prefetched = engine->prefetched.bytes;

	if (prefetched) {
		prefetched = MIN(prefetched, engine_prefetch_room(engine));
		bytes = share_of(bytes, MAX(1 - (double)prefetched / ((double)engine->low + 1), 0));
	}
	return MAX(bytes, partition->min_size);
}

/* How readily a partition gives up a file. */
enum standing {
	KEEPS,
	WITHIN_MIN_SIZE,
	WITHIN_EARNINGS,
	BORROWS
};

struct shortage {
	/* Needs the room, and may always evict its own files; or NULL. */
	const struct partition *asker;
	bool pressing;		    /* files within any partition's earnings may be evicted */
	bool spent[PARTITIONS_MAX]; /* the partition has only busy files left */
};

static enum standing standing_of(const struct engine *engine, const struct partition *partition,
				 const struct shortage *shortage)
{
	uint64_t bytes = cache_bytes(partition->cache);

	if (bytes > shares_left_by_prefetching(engine, partition, shares_floor(partition)))
		return BORROWS;
	if (!bytes || (!shortage->pressing && partition != shortage->asker))
		return KEEPS;
	return bytes > partition->min_size ? WITHIN_EARNINGS : WITHIN_MIN_SIZE;
}

/*
 * Returns the index of the partition to evict from, or partition_count if there is none. Among
 * partitions of equal standing, the one that is fullest for its share is picked.
 */
static size_t pick_donor(const struct engine *engine, const struct shortage *shortage)
{
	size_t donor = engine->partition_count;
	enum standing best = KEEPS;
	double fullest = INFINITY;

	for (size_t i = 0; i < engine->partition_count; i++) {
		const struct partition *partition = engine->partitions[i];
		enum standing standing =
			shortage->spent[i] ? KEEPS : standing_of(engine, partition, shortage);
		double fullness = (double)cache_bytes(partition->cache) /
				  ((double)partition->claim.share + 1);

		if (standing > best || (standing == best && fullness > fullest)) {
			donor = i;
			best = standing;
			fullest = fullness;
		}
	}
	return donor;
}

static uint64_t evict_by_shares(struct engine *engine, struct shortage *shortage, uint64_t id,
				uint64_t bytes)
{
	uint64_t freed = common_make_room(engine, id, bytes);
	size_t donor;

	while (freed < bytes && (donor = pick_donor(engine, shortage)) < engine->partition_count) {
		uint64_t file = engine_evict_from(engine, donor, id, 1);

		shortage->spent[donor] = !file;
		freed += file;
	}
	return freed;
}

uint64_t shares_make_room(struct engine *engine, uint64_t id, uint64_t bytes)
{
	struct shortage shortage = { .asker = id ? members_home(engine, id) : NULL };

	shortage.pressing = !shortage.asker || cache_bytes(shortage.asker->cache) + bytes <=
						       shares_floor(shortage.asker);
	return evict_by_shares(engine, &shortage, id, bytes);
}

uint64_t shares_reclaim(struct engine *engine, uint64_t id, uint64_t bytes)
{
	return evict_by_shares(engine, &(struct shortage){ .pressing = false }, id, bytes);
}

uint64_t shares_trim(struct engine *engine)
{
	double kept = (double)engine->low / MAX((double)engine->high, 1);
	uint64_t freed = 0;

	for (size_t i = 0; i < engine->partition_count; i++) {
		struct partition *partition = engine->partitions[i];
		uint64_t bytes = cache_bytes(partition->cache), most = partition->claim.most;
		uint64_t goal = MIN(MAX(share_of(most, kept), partition->min_size), most);

		if (bytes > most)
			freed += engine_evict_from(engine, i, 0, bytes - goal);
	}
	return freed;
}

size_t engine_partitions(const struct engine *engine, struct engine_partition *list)
{
	for (size_t i = 0; engine->divided && i < engine->partition_count; i++) {
		const struct partition *partition = engine->partitions[i];

		list[i] = (struct engine_partition){
			.tag = partition->config.tag,
			.bytes = cache_bytes(partition->cache),
			.files = cache_files(partition->cache),
			.share = partition->claim.share,
			.evictions = partition->evictions,
			.policy = policy_name(partition->settings.policy),
		};
		memcpy(list[i].name, partition->config.name, sizeof(list[i].name));
	}
	return engine->divided ? engine->partition_count : 0;
}
