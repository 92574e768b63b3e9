/* What must hold under every policy, checked on seeded random histories. */
#include "fake_host.h"

#include <larder/base/stream.h>

#define CAPACITY 60000
#define IDS	 2000

/* Anything that a mount may do. */
static void random_step(struct host *host, uint64_t *seed)
{
	uint64_t id = random_id(seed, IDS);

	switch (random_below(seed, 40)) {
	case 0:
		host_admit(host, id, random_below(seed, 3) * size_of(id + 1));
		break;
	case 1:
		engine_forget(host->engine, id);
		host_drop(host, id);
		break;
	case 2:
		host->files[id].busy = random_below(seed, 8) == 0;
		break;
	case 3:
		engine_access(host->engine, &(struct engine_access){ .id = id, .size = 100 });
		break;
	default:
		host_request(host, id, size_of(id));
	}
}

static void run(struct host *host, uint64_t seed, unsigned steps)
{
	while (steps--)
		random_step(host, &seed);
}

static void assert_drains(struct host *host)
{
	for (size_t id = 0; id < HOST_FILES; id++)
		host->files[id].busy = false;
	host_make_room(host, 0, UINT64_MAX);
	assert_int_equal(host->bytes, 0);
}

/* Half of the accesses are sequential, which gives the chain something to predict. */
static void run_with_prefetching(struct host *host, uint64_t seed, unsigned steps)
{
	for (uint64_t step = 0; step < steps; step++) {
		uint64_t id = 1 + step % 500, other = random_id(&seed, IDS);

		if (step / 50 % 2)
			random_step(host, &seed);
		else
			host_request(host, id, size_of(id));
		engine_prefetch(host->engine);
		if (step % 16 == 0 && !host->files[other].cached && !host_prefetch(host, other))
			engine_announce(host->engine, other, ENGINE_BY_STREAM + step / 16 % 2);
		while (host->fetch_count && random_below(&seed, 4)) {
			id = host->fetches[--host->fetch_count];
			host_finish_fetch(host, id, size_of(id));
		}
	}
}

static void prefetched_files_are_accounted_for_through_anything(void **state)
{
	for (size_t i = 0; engine_policy_name(i); i++) {
		struct host *host = host_create(engine_policy_name(i), CAPACITY / 4);

		for (uint64_t seed = 1; seed <= 4; seed++) {
			struct engine_prefetch_counts counts;

			run_with_prefetching(host, seed, 3000);
			counts = engine_prefetch_counts(host->engine);
			assert_in_range(counts.used, 100, counts.issued - 1);
			assert_true(counts.wasted_bytes > 0);
			host_save(host);
			run_with_prefetching(host, seed, seed % 2 * 200);
			assert_int_equal(host_restart(host), 0);
		}
		assert_drains(host);
		host_destroy(host);
	}
}

static void a_restart_keeps_the_eviction_order(void **state)
{
	for (size_t i = 0; engine_policy_name(i); i++) {
		struct host *steady = host_create(engine_policy_name(i), CAPACITY);
		struct host *restarted = host_create(engine_policy_name(i), CAPACITY);

		for (uint64_t seed = 1; seed <= 20; seed++) {
			run(steady, seed, 2000);
			run(restarted, seed, 2000);
			host_save(restarted);
			assert_int_equal(host_restart(restarted), 0);
		}
		assert_drains(steady);
		assert_drains(restarted);
		assert_true(steady->evictions > 1000 && steady->refusals > 0);
		assert_int_equal(steady->history, restarted->history);
		host_destroy(steady);
		host_destroy(restarted);
	}
}

static void any_policy_takes_over_from_any_other(void **state)
{
	for (size_t i = 0; engine_policy_name(i); i++) {
		struct host *host = host_create(engine_policy_name(i), CAPACITY);

		for (size_t j = 0; engine_policy_name(j); j++) {
			uint64_t evictions;

			run(host, i, 1000);
			evictions = host->evictions;
			assert_int_equal(
				host_configure(host, engine_policy_name(j), CAPACITY / (1 + j % 3)),
				0);
			assert_int_equal(host->evictions, evictions);
			run(host, j, 1000);
			host_save(host);
			run(host, j + 1, 100); /* the state is out of date, as after a crash */
			host_name_policy(host, engine_policy_name(i));
			host->capacity = CAPACITY;
			assert_int_equal(host_restart(host), 0);
		}
		assert_drains(host);
		host_destroy(host);
	}
}

static void damaged_state_is_refused(void **state)
{
	for (size_t i = 0; engine_policy_name(i); i++) {
		struct host *host = host_create(engine_policy_name(i), CAPACITY);

		for (uint64_t round = 0, seed = i; round < 20; round++) {
			size_t position;

			run(host, round, 500);
			host_save(host);
			position = random_below(&seed, host->state_length);
			if (round % 2)
				host->state_length = position;
			else
				host->state[position] ^= 1 << random_below(&seed, 8);
			assert_true(host_restart(host) < 0);
		}
		assert_drains(host);
		host_destroy(host);
	}
}

/* Every section gains a field, and is followed by a part that is unknown today. */
static void rewrite_as_a_later_release(struct host *host)
{
	struct host *later = host_create("lru", 1);
	struct stream in = { .read = host_read, .context = host };
	struct stream out = { .write = host_write, .context = later };

	for (host->state_position = 0; host->state_position < host->state_length; in.error = 0) {
		uint64_t value;

		while (value = stream_get(&in, UINT64_MAX), !in.error)
			stream_put(&out, value);
		stream_put_text(&out, "a new field");
		stream_end_section(&out);
		for (int i = 0; i < STREAM_BLOCK_SIZE; i++)
			stream_put(&out, 1000);
		assert_int_equal(stream_end_section(&out), 0);
	}
	host->state_length = 0;
	host_write(host, later->state, later->state_length);
	host_destroy(later);
}

static void additions_by_a_later_release_are_skipped(void **state)
{
	struct host *steady = host_create("auto", CAPACITY);
	struct host *restarted = host_create("auto", CAPACITY);

	run(steady, 1, 5000);
	run(restarted, 1, 5000);
	host_save(restarted);
	rewrite_as_a_later_release(restarted);
	assert_int_equal(host_restart(restarted), 0);
	run(steady, 2, 5000);
	run(restarted, 2, 5000);
	assert_int_equal(steady->history, restarted->history);
	host_destroy(steady);
	host_destroy(restarted);
}

static void forgetting_an_evicted_file_keeps_its_history(void **state)
{
	struct host *quiet = host_create("auto", 100), *echoing = host_create("auto", 100);

	for (uint64_t i = 0, seed = 1; i < 5000; i++) {
		uint64_t id = random_id(&seed, IDS);

		host_request(quiet, id, 1);
		if (!host_request(echoing, id, 1))
			engine_forget(echoing->engine, echoing->last_victim);
	}
	assert_int_equal(quiet->history, echoing->history);
	host_destroy(quiet);
	host_destroy(echoing);
}

static void busy_files_are_not_asked_again_and_again(void **state)
{
	const uint64_t busy = 2000, requests = 4000;

	for (size_t i = 0; engine_policy_name(i); i++) {
		struct host *host = host_create(engine_policy_name(i), busy + 10);

		for (uint64_t id = 1; id <= busy + requests; id++) {
			host->files[id].busy = id <= busy;
			host_request(host, id, 1);
			assert_true(host->bytes <= host->capacity);
		}
		assert_true(host->refusals <= busy + 10 * requests);
		host_make_room(host, 0, UINT64_MAX);
		assert_int_equal(host->bytes, busy);
		assert_drains(host);
		host_destroy(host);
	}
}

static void a_clean_up_runs_between_the_watermarks(void **state)
{
	struct host *host = host_create("lvct", 100);

	host->config.cache.high_watermark = 0.75;
	host->config.cache.low_watermark = 0.5;
	assert_int_equal(host_configure(host, "lvct", 100), 0);
	for (uint64_t id = 1; id <= 75; id++)
		host_admit(host, id, 1);
	assert_false(engine_clean(host->engine));
	host_admit(host, 76, 1);
	assert_true(engine_clean(host->engine));
	assert_int_equal(host->bytes, 50);
	host_destroy(host);
}

static void an_unknown_policy_changes_nothing(void **state)
{
	struct host *host = host_create("arc", 100);

	host_admit(host, 1, 50);
	assert_int_equal(host_configure(host, "acr", 10), -EINVAL);
	assert_string_equal(engine_active_policy(host->engine), "arc");
	assert_false(engine_clean(host->engine));
	host_destroy(host);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(prefetched_files_are_accounted_for_through_anything),
		cmocka_unit_test(a_restart_keeps_the_eviction_order),
		cmocka_unit_test(any_policy_takes_over_from_any_other),
		cmocka_unit_test(damaged_state_is_refused),
		cmocka_unit_test(additions_by_a_later_release_are_skipped),
		cmocka_unit_test(forgetting_an_evicted_file_keeps_its_history),
		cmocka_unit_test(busy_files_are_not_asked_again_and_again),
		cmocka_unit_test(a_clean_up_runs_between_the_watermarks),
		cmocka_unit_test(an_unknown_policy_changes_nothing),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
