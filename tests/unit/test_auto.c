/* The `auto` policy, on workloads whose best policy is known. */
#include "fake_host.h"

#include <larder/base/clock.h>

#define PASSES 20

/* The share of the bytes that hit, over twice what the cache holds. */
static double hits_in_passes(size_t files, bool shuffled)
{
	uint64_t *ids = calloc(files, sizeof(*ids));
	uint64_t seed = files, total = 0, hit = 0;
	struct host *host = host_create("auto", 1);

	assert_non_null(ids);
	for (size_t i = 0; i < files; i++) {
		ids[i] = i + 1;
		total += 1000 + size_of(ids[i]);
	}
	host->config.policy.goal = CONFIG_GOAL_BYTES;
	assert_int_equal(host_configure(host, "auto", total / 2), 0);
	for (int pass = 0; pass < PASSES; pass++) {
		if (shuffled)
			shuffle(ids, files, &seed);
		for (size_t i = 0; i < files; i++)
			if (host_request(host, ids[i], 1000 + size_of(ids[i])))
				hit += 1000 + size_of(ids[i]);
	}
	host_destroy(host);
	free(ids);
	return (double)hit / (double)(total * PASSES);
}

static void passes_over_too_much_data_still_hit(void **state)
{
	for (size_t files = 100; files <= 10000; files *= 10) {
		assert_true(hits_in_passes(files, false) > 0.38);
		assert_true(hits_in_passes(files, true) > 0.38);
	}
}

/* The saved state holds the shadows, so its length shows how many files they have. */
static size_t state_after_warming(const char *policy)
{
	struct host *host = host_create(policy, HOST_FILES);

	for (uint64_t id = 1; id < HOST_FILES; id++)
		assert_int_equal(engine_admit(host->engine, id, 1), 0);
	host_save(host);

	size_t length = host->state_length;

	host_destroy(host);
	return length;
}

static void shadows_stay_small_without_requests(void **state)
{
	assert_true(state_after_warming("auto") < 2 * state_after_warming("lrfu"));
}

static void the_lead_follows_the_workload(void **state)
{
	struct host *host = host_create("auto", 500);
	uint64_t seed = 1, hits = 0;

	for (uint64_t i = 0; i < 10000; i++)
		host_request(host, 1 + i % 1000, 1);
	assert_string_equal(engine_active_policy(host->engine), "loop");
	host_save(host);
	assert_int_equal(host_restart(host), 0);
	assert_string_equal(engine_active_policy(host->engine), "loop");

	/* A working set that slides along. */
	for (uint64_t i = 0; i < 40000; i++) {
		hits += host_request(host, 2000 + i / 8 + random_below(&seed, 400), 1);
		assert_int_equal(host->bytes, host->capacity);
	}
	assert_string_not_equal(engine_active_policy(host->engine), "loop");
	assert_true(hits > 30000);
	host_destroy(host);
}

static void chance_alone_seldom_changes_the_lead(void **state)
{
	struct host *host = host_create("auto", 500);
	const char *leader = engine_active_policy(host->engine);
	unsigned changes = 0;

	for (uint64_t i = 0, seed = 1; i < 200000; i++) {
		host_request(host, 1 + random_below(&seed, 2000), 1);
		changes += engine_active_policy(host->engine) != leader;
		leader = engine_active_policy(host->engine);
	}
	assert_in_range(changes, 0, 40);
	host_destroy(host);
}

/* Ten large files are each read twice as often as any of a thousand small ones. */
static uint64_t small_hits(int64_t latency)
{
	struct host *host = host_create("auto", 1000000);
	uint64_t seed = 1, hits = 0;

	engine_set_link(host->engine, latency, 1e8);
	for (int i = 0; i < 50000; i++) {
		uint64_t draw = random_below(&seed, 1020);

		if (draw < 20)
			host_request(host, 1 + draw / 2, 100000);
		else
			hits += host_request(host, draw, 1000);
	}
	host_destroy(host);
	return hits;
}

static void latency_favours_small_files(void **state)
{
	assert_true(small_hits(100 * MILLISECOND) > small_hits(1) * 3 / 2);
}

static void a_spell_of_noise_leaves_the_cost_of_a_miss(void **state)
{
	struct host *host = host_create("auto", 1000);
	double steady = 0;

	for (unsigned step = 0; step < 60000; step++) {
		bool slow = (step >= 10000 && step < 10500) || step >= 20000;

		host_request(host, 1 + step % 10, 1);
		engine_set_link(host->engine, slow ? 3 * MILLISECOND : MILLISECOND / 10, 1e8);
		if (step == 0)
			steady = engine_overhead(host->engine);
		if (step < 20000)
			assert_true(engine_overhead(host->engine) == steady);
	}
	assert_float_equal(steady, 1e4, 1);
	assert_true(engine_overhead(host->engine) > 10 * steady);
	host_destroy(host);
}

static void a_given_leader_stays_until_another_proves_better(void **state)
{
	struct host *host = host_create("auto", 1000);

	engine_follow(host->engine, "arc");
	engine_follow(host->engine, "");
	for (unsigned step = 0; step < 5000; step++)
		host_request(host, 1 + step % 100, 1);
	assert_string_equal(engine_active_policy(host->engine), "arc");
	for (unsigned step = 0; step < 20000; step++)
		host_request(host, 1001 + step % 2000, 1);
	assert_string_not_equal(engine_active_policy(host->engine), "arc");
	host_destroy(host);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(passes_over_too_much_data_still_hit),
		cmocka_unit_test(shadows_stay_small_without_requests),
		cmocka_unit_test(the_lead_follows_the_workload),
		cmocka_unit_test(chance_alone_seldom_changes_the_lead),
		cmocka_unit_test(latency_favours_small_files),
		cmocka_unit_test(a_given_leader_stays_until_another_proves_better),
		cmocka_unit_test(a_spell_of_noise_leaves_the_cost_of_a_miss),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
