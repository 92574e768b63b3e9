/* The timeline, the scan for fans, and the policy that drops them. */
#include "fake_host.h"

#define HOT 5 /* ids from 1 */

static void add(struct timeline *timeline, uint64_t id)
{
	timeline_add(timeline, (int64_t)timeline_end(timeline), id, 10);
}

static void add_passes(struct timeline *timeline, uint64_t base, uint64_t files, unsigned passes)
{
	for (uint64_t step = 0; step < files * passes; step++)
		add(timeline, base + step % files);
}

static size_t count_fans(const struct timeline *timeline)
{
	struct fans fans;

	fans_find(timeline, 0, &fans);
	return fans.count;
}

static int setup(void **state)
{
	*state = timeline_create();
	return *state ? 0 : -1;
}

static int teardown(void **state)
{
	timeline_destroy(*state);
	return 0;
}

static void the_timeline_numbers_files_and_forgets_old_ones(void **state)
{
	struct timeline *timeline = *state;

	add(timeline, 70);
	add(timeline, 50);
	add(timeline, 70);
	assert_int_equal(timeline_at(timeline, 1)->number, 2);
	assert_int_equal(timeline_at(timeline, 2)->number, 1);
	add_passes(timeline, 100, 1, TIMELINE_LENGTH - 1);
	assert_int_equal(timeline_start(timeline), 2);
	assert_null(timeline_find(timeline, 50));
	assert_int_equal(timeline_find(timeline, 70)->first, 0);
	assert_int_equal(timeline_at(timeline, 1)->time, 1);

	add_passes(timeline, 100, 1, TIMELINE_LENGTH);
	add(timeline, 50);
	assert_int_equal(timeline_find(timeline, 50)->number, 4);
	assert_in_range(timeline_at(timeline, 0)->time, 1, timeline_start(timeline));
}

static void sets_in_a_row_are_told_apart(void **state)
{
	struct fans fans;

	assert_int_equal(count_fans(*state), 0);
	add_passes(*state, 100, 30, 3);
	add_passes(*state, 200, 10, 5);
	add_passes(*state, 300, 50, 2);
	fans_find(*state, 0, &fans);
	assert_int_equal(fans.count, 3);
	assert_int_equal(fans.list[1].first_time, 90);
	assert_int_equal(fans.list[1].last_time, 139);
	assert_int_equal(fans.list[1].files, 10);
	assert_int_equal(fans.list[2].bytes, 500);
}

static void slivers_make_no_fans(void **state)
{
	add_passes(*state, 100, 50, 4);
	add_passes(*state, 200, 3, 2);
	add_passes(*state, 210, 3, 2);
	assert_int_equal(count_fans(*state), 1);
	add_passes(*state, 300, 50, 4);
	add_passes(*state, 400, 1, 200);
	assert_int_equal(count_fans(*state), 2);
}

static void hot_files_and_one_off_reads_hide_no_fans(void **state)
{
	uint64_t seed = 1;

	for (uint64_t base = 100; base <= 2000; base += 100) {
		for (unsigned step = 0; step < 1000; step++) {
			add(*state, base + random_id(&seed, 99));
			add(*state, 1 + random_below(&seed, HOT));
			if (step % 500 == 250)
				add(*state, 1 + random_below(&seed, base));
		}
	}
	assert_int_equal(count_fans(*state), 20);
}

static void steady_popularity_is_one_fan(void **state)
{
	uint64_t seed = 1;

	for (unsigned step = 1; step <= 3 * TIMELINE_LENGTH; step++) {
		add(*state, random_id(&seed, 20000));
		if (step % 5000 == 0)
			assert_int_equal(count_fans(*state), 1);
	}
}

static void only_the_newest_fans_are_listed(void **state)
{
	struct fans fans;

	for (uint64_t base = 0; base < 50000; base += 10)
		add_passes(*state, base, 4, 3);
	fans_find(*state, 0, &fans);
	assert_int_equal(fans.count, FANS_MAX);
	assert_int_equal(fans.list[0].files, 4);
	assert_int_equal(fans.list[FANS_MAX - 1].end, timeline_end(*state));
}

static void the_policy_keeps_the_live_fan_and_hot_files(void **state)
{
	struct host *host = host_create("fan", GIB);
	unsigned misses = 0;

	host_admit(host, 50, 1); /* written, and never read */
	for (uint64_t base = 100; base <= 1000; base += 100) {
		for (uint64_t step = 0; step < 500; step++) {
			misses += !host_request(host, base + step % 100, 1);
			if (step % 10 == 0)
				misses += !host_request(host, 1 + step / 10 % HOT, 1);
		}
		assert_int_equal(host->bytes, 100 + HOT + (base == 100));
	}
	assert_int_equal(misses, 1000 + HOT);
	host_destroy(host);
}

static void chance_drops_nothing_as_a_workload_starts(void **state)
{
	for (uint64_t run = 1; run <= 100; run++) {
		struct host *host = host_create("fan", GIB);
		uint64_t seed = run;

		for (unsigned step = 0; step < 1000; step++)
			host_request(host, random_id(&seed, 100 * run), 1);
		assert_int_equal(host->evictions, 0);
		host_destroy(host);
	}
}

static void a_busy_file_goes_with_a_later_fan(void **state)
{
	struct host *host = host_create("fan", GIB);

	for (uint64_t base = 100; base <= 400; base += 100) {
		host->files[100].busy = base < 400;
		for (uint64_t step = 0; step < 100; step++)
			host_request(host, base + step % 20, 1);
		assert_int_equal(host->files[100].cached, base < 400);
	}
	host_destroy(host);
}

/* Reads a set of 100 files `passes` times, and returns the misses. */
static unsigned read_set(struct host *host, uint64_t set, unsigned passes)
{
	unsigned misses = 0;

	for (unsigned step = 0; step < 100 * passes; step++)
		misses += !host_request(host, 100 * set + step % 100, 1);
	return misses;
}

static void sets_that_come_back_are_kept_even_after_a_restart(void **state)
{
	struct host *host = host_create("fan", GIB);

	for (unsigned round = 0; round < 6; round++) {
		unsigned misses = 0;

		for (uint64_t set = 1; set <= 5; set++)
			misses += read_set(host, set, 5);
		if (round >= 2)
			assert_int_equal(misses, 0);
		host_save(host);
		assert_int_equal(host_restart(host), 0);
	}
	host_destroy(host);
}

static void dropping_resumes_once_sets_stay_away(void **state)
{
	struct host *host = host_create("fan", GIB);

	for (uint64_t set = 1; set <= 4; set++)
		read_set(host, 1 + set % 3, 5);
	for (uint64_t set = 4; set <= 100; set++) {
		read_set(host, set, 5);
		if (set == 10)
			assert_true(host->bytes >= 700);
	}
	assert_int_equal(host->bytes, 100);
	host_destroy(host);
}

static void a_return_that_lru_would_miss_too_is_no_harm(void **state)
{
	struct host *host = host_create("fan", 300);

	for (uint64_t set = 1; set <= 14; set++)
		read_set(host, set == 10 ? 1 : set, 5);
	assert_int_equal(host->bytes, 100);
	host_destroy(host);
}

static void files_read_once_are_dropped_only_within_the_budget(void **state)
{
	struct host *host = host_create("fan", GIB);
	unsigned misses = 0;

	for (uint64_t set = 1; set <= 20; set++)
		read_set(host, set, 1);
	for (uint64_t set = 21; set <= 23; set++)
		read_set(host, set, 5);
	for (uint64_t set = 1; set <= 23; set++)
		misses += read_set(host, set, 1);
	assert_in_range(misses, 1, 230);
	host_destroy(host);
}

#define ON_TIMELINE(test) cmocka_unit_test_setup_teardown(test, setup, teardown)

int main(void)
{
	const struct CMUnitTest tests[] = {
		ON_TIMELINE(the_timeline_numbers_files_and_forgets_old_ones),
		ON_TIMELINE(sets_in_a_row_are_told_apart),
		ON_TIMELINE(slivers_make_no_fans),
		ON_TIMELINE(hot_files_and_one_off_reads_hide_no_fans),
		ON_TIMELINE(steady_popularity_is_one_fan),
		ON_TIMELINE(only_the_newest_fans_are_listed),
		cmocka_unit_test(the_policy_keeps_the_live_fan_and_hot_files),
		cmocka_unit_test(chance_drops_nothing_as_a_workload_starts),
		cmocka_unit_test(a_busy_file_goes_with_a_later_fan),
		cmocka_unit_test(sets_that_come_back_are_kept_even_after_a_restart),
		cmocka_unit_test(dropping_resumes_once_sets_stay_away),
		cmocka_unit_test(a_return_that_lru_would_miss_too_is_no_harm),
		cmocka_unit_test(files_read_once_are_dropped_only_within_the_budget),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
