/* What the Markov chain learns, and what it forgets. */
#include "fake_host.h"

#include <larder/base/clock.h>
#include <larder/model/chain.h>

/* Each letter is a file. */
static void walk(struct chain *chain, const char *letters, int64_t time)
{
	struct chain_cursor cursor = { 0 };

	for (; *letters; letters++)
		chain_step(chain, &cursor, time, (uint64_t)*letters, 1);
}

static void assert_next(const struct chain *chain, char from, const char *letters)
{
	struct chain_result next[CHAIN_MAX_RESULTS];
	char found[CHAIN_MAX_RESULTS + 1] = "";
	size_t count = chain_next(chain, (uint64_t)from, next, CHAIN_MAX_RESULTS);

	for (size_t i = 0; i < count; i++)
		found[i] = (char)next[i].id;
	assert_string_equal(found, letters);
}

static void paths_come_likeliest_first(void **state)
{
	struct chain *chain = chain_create();
	struct chain_result next[3];

	walk(chain, "abd", 0);
	walk(chain, "ace", 0);
	walk(chain, "aabd", 0);
	walk(chain, "abda", 0);
	assert_next(chain, 'a', "bdce");
	assert_next(chain, 'e', "");
	assert_next(chain, 'z', "");
	assert_int_equal(chain_next(chain, 'a', next, 3), 3);
	assert_float_equal(next[1].probability, 0.75, 0.01);
	assert_float_equal(next[2].probability, 0.25, 0.01);
	chain_forget(chain, 'b');
	assert_next(chain, 'a', "ce");
	chain_destroy(chain);
}

/* No path through one file may be likelier than the path that was found to the next. */
static void every_result_is_at_the_end_of_its_best_path(void **state)
{
	struct chain *chain = chain_create();
	struct chain_cursor cursor = { 0 };
	struct chain_result from_start[CHAIN_MAX_RESULTS], onward[CHAIN_MAX_RESULTS];
	double best[40] = { 1 };
	size_t count;

	for (uint64_t i = 0, seed = 1; i < 2000; i++)
		chain_step(chain, &cursor, 0, (cursor.id * 7 + random_id(&seed, 6)) % 40, 1);
	count = chain_next(chain, 0, from_start, CHAIN_MAX_RESULTS);
	assert_in_range(count, 30, 39);
	for (size_t i = 0; i < count; i++) {
		assert_true(!i || from_start[i].probability <= from_start[i - 1].probability);
		best[from_start[i].id] = from_start[i].probability;
	}
	for (uint64_t id = 1; id < ARRAY_SIZE(best); id++)
		for (size_t i = chain_next(chain, id, onward, CHAIN_MAX_RESULTS); i--;)
			assert_true(best[id] * onward[i].probability <= best[onward[i].id] + 1e-9);
	chain_destroy(chain);
}

static void old_steps_fade(void **state)
{
	struct chain *chain = chain_create();

	for (int i = 0; i < 1000; i++)
		walk(chain, "ab", 0);
	for (int i = 0; i < 40; i++)
		walk(chain, "ac", 0);
	assert_next(chain, 'a', "cb");
	walk(chain, "ad", SECOND * 3600 * 24 * 365);
	assert_next(chain, 'a', "d");
	chain_destroy(chain);
}

static void files_in_use_outlast_a_flood(void **state)
{
	struct chain *chain = chain_create();
	struct chain_cursor cursor = { 0 };
	struct chain_result next;
	uint64_t id = 1000;

	walk(chain, "xy", 0);
	for (; id < 2 * (uint64_t)CHAIN_MAX_FILES; id++) {
		if (id % 100000 == 1000)
			walk(chain, "ab", 0);
		if (id % 100000 == 2000)
			walk(chain, "x", 0);
		chain_step(chain, &cursor, 0, id, 1);
	}
	assert_next(chain, 'a', "b");
	assert_next(chain, 'x', ""); /* and not whichever file has y's slot now */
	assert_int_equal(chain_next(chain, 1000, &next, 1), 0);
	assert_int_equal(chain_next(chain, id - 2, &next, 1), 1);
	assert_int_equal(next.id, id - 1);
	chain_destroy(chain);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(paths_come_likeliest_first),
		cmocka_unit_test(every_result_is_at_the_end_of_its_best_path),
		cmocka_unit_test(old_steps_fade),
		cmocka_unit_test(files_in_use_outlast_a_flood),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
