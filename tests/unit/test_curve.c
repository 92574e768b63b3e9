/* Miss-ratio curves, against caches of each size. */
#include "fake_host.h"

#include <larder/base/clock.h>
#include <larder/model/shards.h>

static struct curve curve_of(enum shards_mode mode, uint64_t seed, uint64_t ids, unsigned requests)
{
	struct shards *shards = shards_create(mode);
	struct curve curve;

	assert_non_null(shards);
	while (requests--) {
		uint64_t id = random_id(&seed, ids);

		assert_int_equal(shards_access(shards, 0, id, size_of(id)), 0);
	}
	shards_curve(shards, &curve);
	shards_destroy(shards);
	return curve;
}

static double lru_miss_ratio(uint64_t capacity, uint64_t seed, uint64_t ids, unsigned requests)
{
	struct host *host = host_create("lru", capacity);
	unsigned misses = 0;

	for (unsigned i = 0; i < requests; i++) {
		uint64_t id = random_id(&seed, ids);

		misses += !host_request(host, id, size_of(id));
	}
	host_destroy(host);
	return (double)misses / requests;
}

static double miss_ratio_at(const struct curve *curve, uint64_t size)
{
	size_t i = 0;

	while (i + 1 < curve->count && curve->points[i].size < size)
		i++;
	return curve->points[i].miss_ratio;
}

/* With so few files, the smaller caches are below the largest of them. */
static void the_exact_curve_is_what_lru_does(void **state)
{
	for (uint64_t seed = 1; seed <= 3; seed++) {
		uint64_t ids = 40 * seed * seed;
		struct curve curve = curve_of(SHARDS_EXACT, seed, ids, 3000);

		assert_true(curve.count >= 100 && curve.points[0].size < 2000);
		for (size_t i = 0; i < curve.count; i++)
			assert_float_equal(curve.points[i].miss_ratio,
					   lru_miss_ratio(curve.points[i].size, seed, ids, 3000),
					   1e-6);
	}
}

static void a_sample_is_close_to_the_exact_curve(void **state)
{
	struct curve exact = curve_of(SHARDS_EXACT, 1, 300000, 1000000);
	struct curve sampled = curve_of(SHARDS_SAMPLED, 1, 300000, 1000000);

	for (size_t i = 0; i < sampled.count; i++)
		assert_float_equal(sampled.points[i].miss_ratio,
				   miss_ratio_at(&exact, sampled.points[i].size), 0.03);
}

static void loop(struct host *host, uint64_t files, unsigned requests, int64_t time)
{
	for (unsigned i = 0; i < requests; i++)
		engine_access(host->engine, &(struct engine_access){
						    .time = time, .id = 1 + i % files, .size = 1 });
}

static double current_miss_ratio(const struct host *host, uint64_t size)
{
	struct curve curve;

	engine_curve(host->engine, &curve);
	return miss_ratio_at(&curve, size);
}

static void an_engines_curve_fades_with_requests_and_with_time(void **state)
{
	struct host *host = host_create("auto", 100);

	loop(host, 1000, 100000, SECOND);
	assert_true(current_miss_ratio(host, 500) > 0.99);
	loop(host, 100, 50000, SECOND);
	assert_true(current_miss_ratio(host, 500) < 0.05);
	loop(host, 1000, 2000, SECOND * 3600 * 24 * 365);
	assert_true(current_miss_ratio(host, 500) > 0.9);
	host_destroy(host);
}

static char *json_of(const struct host *host)
{
	struct curve curve;

	engine_curve(host->engine, &curve);
	return curve_json(&curve);
}

static void an_engines_curve_outlives_a_restart(void **state)
{
	struct host *host = host_create("auto", 10000);
	char *before, *after;

	for (uint64_t i = 0, seed = 1; i < 20000; i++) {
		uint64_t id = random_id(&seed, 5000);

		host_request(host, id, size_of(id));
	}
	before = json_of(host);
	host_save(host);
	assert_int_equal(host_restart(host), 0);
	after = json_of(host);
	assert_in_range(strlen(before), 4 * KIB, 16 * KIB);
	assert_string_equal(before, after);
	free(before);
	free(after);
	host_destroy(host);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(the_exact_curve_is_what_lru_does),
		cmocka_unit_test(a_sample_is_close_to_the_exact_curve),
		cmocka_unit_test(an_engines_curve_fades_with_requests_and_with_time),
		cmocka_unit_test(an_engines_curve_outlives_a_restart),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
