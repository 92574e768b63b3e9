/*
 * Prefetching, over a link where time passes in round trips: readers go on until each waits for a
 * file, and then every file that was asked for arrives.
 */
#include "fake_host.h"

#include <larder/base/clock.h>

#define SIZE	    (64 * KIB)
#define FILES	    ((size_t)600)
#define MAX_READERS 4

struct script {
	const uint64_t *ids;
	size_t count;	/* for each reader, whose ids follow the previous one's */
	size_t readers; /* at most MAX_READERS */
	bool forks;	/* a new process for each file */
};

struct bill {
	uint64_t round_trips, fetches;
};

/* Returns the file that it must wait for, or 0 at its end. */
static uint64_t read_on(struct host *host, const struct script *script, size_t who, size_t *done)
{
	static uint32_t process = MAX_READERS;

	while (*done < script->count) {
		struct engine_access access = {
			.id = script->ids[who * script->count + (*done)++],
			.size = SIZE,
			.reader = script->forks ? ++process : who,
			.group = script->forks ? 1 + who : 1,
		};
		bool hit = engine_access(host->engine, &access);

		engine_prefetch(host->engine);
		if (!hit)
			return access.id;
	}
	return 0;
}

static struct bill play(struct host *host, struct script script)
{
	struct bill bill = { 0 };
	size_t done[MAX_READERS] = { 0 };

	for (bool waiting = true; waiting; bill.round_trips += waiting) {
		uint64_t awaited[MAX_READERS];

		waiting = false;
		for (size_t who = 0; who < script.readers; who++)
			awaited[who] = read_on(host, &script, who, &done[who]);
		for (size_t who = 0; who < script.readers; who++) {
			if (awaited[who]) {
				waiting = true;
				bill.fetches += !host->files[awaited[who]].fetching;
				host_finish_fetch(host, awaited[who], SIZE);
			}
		}
		bill.fetches += host->fetch_count;
		while (host->fetch_count)
			host_finish_fetch(host, host->fetches[--host->fetch_count], SIZE);
		assert_true(host->bytes <= host->capacity);
	}
	return bill;
}

static const uint64_t *random_order(uint64_t seed)
{
	static uint64_t ids[FILES];

	for (size_t i = 0; i < FILES; i++)
		ids[i] = i + 1;
	shuffle(ids, FILES, &seed);
	return ids;
}

static struct host *third_of(const char *policy, size_t files, enum config_prefetch_mode mode)
{
	struct host *host = host_create(policy, 1);

	host->config.prefetch.mode = mode;
	assert_int_equal(host_configure(host, policy, files * SIZE / 3), 0);
	return host;
}

static struct host *trained(struct script script)
{
	struct host *host = third_of("lru", FILES, CONFIG_PREFETCH_MARKOV);

	assert_int_equal(play(host, script).round_trips, script.count);
	return host;
}

static void assert_replay_is_faster(struct script script, unsigned times)
{
	struct host *host = trained(script);
	struct bill bill;

	host_save(host);
	assert_int_equal(host_restart(host), 0);
	bill = play(host, script);
	assert_in_range(bill.round_trips, 1, script.count / times);
	assert_in_range(bill.fetches, FILES / 2, FILES + FILES / 20);
	assert_int_equal(engine_prefetch_counts(host->engine).wasted_bytes, 0);
	host_destroy(host);
}

static void a_replay_is_fetched_far_ahead(void **state)
{
	assert_replay_is_faster((struct script){ random_order(1), FILES, 1, false }, 20);
}

static void parallel_readers_do_not_blur(void **state)
{
	assert_replay_is_faster((struct script){ random_order(1), FILES / 4, 4, false }, 5);
}

static void orders_over_the_same_files_are_told_apart(void **state)
{
	uint64_t ids[4 * FILES];
	struct script script = { ids, FILES, 4, false };
	struct host *host = third_of("lru", FILES, CONFIG_PREFETCH_MARKOV);
	struct bill first, second;

	for (size_t who = 0; who < script.readers; who++)
		memcpy(ids + who * FILES, random_order(who), FILES * sizeof(*ids));
	first = play(host, script);
	second = play(host, script);
	assert_in_range(second.round_trips, 1, first.round_trips / 4);
	assert_in_range(second.fetches, 1, first.fetches * 5 / 4);
	host_destroy(host);
}

static void a_process_for_each_file_is_followed(void **state)
{
	assert_replay_is_faster((struct script){ random_order(1), FILES, 1, true }, 20);
	assert_replay_is_faster((struct script){ random_order(1), FILES / 4, 4, true }, 5);
}

static void hot_files_between_the_others_hide_no_order(void **state)
{
	for (size_t hot = 1; hot <= 3; hot++) {
		const uint64_t *order = random_order(hot);
		uint64_t ids[4 * FILES];
		struct script script = { ids, 0, 1, hot == 2 };
		struct host *host = third_of("lru", FILES, CONFIG_PREFETCH_MARKOV);
		struct bill second;

		for (size_t i = 0; i < FILES; i++) {
			for (size_t index = 1; index <= hot; index++)
				ids[script.count++] = FILES + index;
			ids[script.count++] = order[i];
		}
		assert_int_equal(play(host, script).round_trips, FILES + hot);
		second = play(host, script);
		assert_in_range(second.round_trips, 1, FILES / 12);
		assert_in_range(second.fetches, FILES / 2, FILES + FILES / 20);
		host_destroy(host);
	}
}

static struct bill from_cold(const char *policy, size_t files, enum config_prefetch_mode mode,
			     struct script script)
{
	struct host *host = third_of(policy, files, mode);
	struct bill bill = play(host, script);

	host_destroy(host);
	return bill;
}

static void short_patterns_pay_from_their_second_use(void **state)
{
	uint64_t ids[500 * 8], seed = 1;
	struct script script = { ids, ARRAY_SIZE(ids), 1, false };
	struct bill on, off;

	for (size_t i = 0; i < ARRAY_SIZE(ids); i++)
		ids[i] = i % 8 ? ids[i - 1] + 1 : 1 + 8 * random_below(&seed, 100);
	on = from_cold("auto", 800, CONFIG_PREFETCH_AUTO, script);
	off = from_cold("auto", 800, CONFIG_PREFETCH_OFF, script);
	assert_in_range(on.round_trips, 800, off.round_trips / 2);
}

static void random_reads_fetch_next_to_nothing_more(void **state)
{
	uint64_t ids[1000], seed = 1;
	struct script script = { ids, ARRAY_SIZE(ids), 1, false };

	for (size_t files = 30; files <= 3000; files *= 10) {
		uint64_t off;

		for (size_t i = 0; i < ARRAY_SIZE(ids); i++)
			ids[i] = 1 + random_below(&seed, files);
		off = from_cold("auto", files, CONFIG_PREFETCH_OFF, script).fetches;
		assert_in_range(from_cold("auto", files, CONFIG_PREFETCH_AUTO, script).fetches, 1,
				off + off / 20);
	}
}

static void a_new_order_wastes_little_and_is_learned(void **state)
{
	struct script script = { random_order(1), FILES, 1, false };
	struct host *host = trained(script);

	for (int pass = 0; pass < 5; pass++)
		play(host, script);
	script.ids = random_order(2);
	assert_in_range(play(host, script).fetches, 1, FILES + FILES / 10);
	assert_in_range(play(host, script).round_trips, 1, FILES / 6);
	host_destroy(host);
}

static void a_deleted_file_is_no_longer_predicted(void **state)
{
	const uint64_t *ids = random_order(1);
	struct host *host = trained((struct script){ ids, FILES, 1, false });
	struct engine_next next[4];

	assert_int_equal(engine_next(host->engine, ids[0], next, 4), 4);
	assert_true(next[3].id == ids[4] && next[3].probability == 1);
	host->files[ids[2]].deleted = true;
	play(host, (struct script){ ids, 1, 1, false });
	assert_int_equal(engine_next(host->engine, ids[0], next, 4), 1);
	host_destroy(host);
}

static void the_gain_follows_the_speeds(void **state)
{
	struct host *host = host_create("lru", GIB);

	engine_set_link(host->engine, 10 * MILLISECOND, 1e8);
	assert_true(engine_worth_prefetching(host->engine, SIZE, 0.4));
	assert_false(engine_worth_prefetching(host->engine, SIZE, 0.1));
	assert_false(engine_worth_prefetching(host->engine, 100 * MIB, 0.4));
	assert_true(engine_worth_prefetching(host->engine, 100 * MIB, 0.6));
	assert_false(engine_worth_prefetching(host->engine, GIB, 1));
	engine_set_cache_speed(host->engine, 5e7);
	assert_false(engine_worth_prefetching(host->engine, 100 * MIB, 1));
	engine_set_link(host->engine, MILLISECOND / 50, 5e7);
	assert_false(engine_worth_prefetching(host->engine, SIZE, 1));
	host_destroy(host);
}

static void announce(struct host *host, uint64_t first, uint64_t count,
		     enum engine_predictor predictor)
{
	for (uint64_t id = first; id < first + count; id++) {
		assert_int_equal(engine_announce(host->engine, id, predictor), 0);
		host_finish_fetch(host, id, 1);
	}
}

static void request(struct host *host, uint64_t first, uint64_t count)
{
	for (uint64_t id = first; id < first + count; id++)
		host_request(host, id, 1);
}

static void a_prefetched_file_is_evicted_last_and_once_overdue_first(void **state)
{
	struct host *host = host_create("lru", 60);
	struct engine_prefetch_counts counts;

	announce(host, 1, 20, ENGINE_BY_STREAM);
	request(host, 100, 100);
	assert_true(host_request(host, 1, 1));
	assert_int_equal(engine_prefetch_counts(host->engine).wasted_bytes, 0);
	assert_true(engine_predictor_pays(host->engine, ENGINE_BY_STREAM));
	request(host, 200, 50);
	counts = engine_prefetch_counts(host->engine);
	assert_true(counts.issued == 20 && counts.used == 1 && counts.wasted_bytes == 19);
	assert_false(engine_predictor_pays(host->engine, ENGINE_BY_STREAM));
	assert_true(engine_predictor_pays(host->engine, ENGINE_BY_SHUFFLED_SCAN));
	request(host, 1000, 600);
	assert_true(engine_predictor_pays(host->engine, ENGINE_BY_STREAM));
	host_destroy(host);
}

static void an_unused_prefetch_stays_outside_the_policy_after_a_restart(void **state)
{
	struct host *host = host_create("lru", 20);

	request(host, 1, 10);
	announce(host, 100, 10, ENGINE_BY_SHUFFLED_SCAN);
	host_save(host);
	assert_int_equal(host_restart(host), 0);
	request(host, 11, 10);
	for (uint64_t id = 1; id <= 20; id++)
		assert_true(host->files[id].cached);
	host_destroy(host);
}

static void a_shuffled_scan_is_awaited_to_its_end(void **state)
{
	struct host *host = host_create("auto", 2 * FILES);
	const uint64_t *ids = random_order(1);

	announce(host, 1, FILES, ENGINE_BY_SHUFFLED_SCAN);
	for (size_t i = 0; i < FILES; i++) {
		assert_true(host_request(host, ids[i], 1));
		assert_true(engine_predictor_pays(host->engine, ENGINE_BY_SHUFFLED_SCAN));
	}
	assert_int_equal(engine_prefetch_counts(host->engine).used, FILES);
	host_destroy(host);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_replay_is_fetched_far_ahead),
		cmocka_unit_test(parallel_readers_do_not_blur),
		cmocka_unit_test(orders_over_the_same_files_are_told_apart),
		cmocka_unit_test(a_process_for_each_file_is_followed),
		cmocka_unit_test(hot_files_between_the_others_hide_no_order),
		cmocka_unit_test(short_patterns_pay_from_their_second_use),
		cmocka_unit_test(random_reads_fetch_next_to_nothing_more),
		cmocka_unit_test(a_new_order_wastes_little_and_is_learned),
		cmocka_unit_test(a_deleted_file_is_no_longer_predicted),
		cmocka_unit_test(the_gain_follows_the_speeds),
		cmocka_unit_test(a_prefetched_file_is_evicted_last_and_once_overdue_first),
		cmocka_unit_test(an_unused_prefetch_stays_outside_the_policy_after_a_restart),
		cmocka_unit_test(a_shuffled_scan_is_awaited_to_its_end),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
