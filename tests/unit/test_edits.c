/* The ranges of base/edits.h, against a map of the bytes that were written. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include <larder/base/edits.h>
#include <larder/base/util.h>

#define FILE_SIZE 4000

static void add(struct edits *edits, uint64_t start, uint64_t end)
{
	assert_int_equal(edits_reserve(edits), 0);
	edits_add(edits, start, end);
}

static void ranges_that_touch_become_one(void **state)
{
	struct edits edits = { .cut = 100 };

	add(&edits, 10, 20);
	add(&edits, 30, 40);
	add(&edits, 0, 5);
	assert_int_equal(edits.count, 3);
	add(&edits, 20, 30);
	assert_int_equal(edits.count, 2);
	assert_int_equal(edits_bytes(&edits), 35);
	edits_truncate(&edits, 15);
	assert_int_equal(edits.cut, 15);
	assert_int_equal(edits_bytes(&edits), 10);
	edits_reset(&edits, 0);
}

static void every_written_byte_stays_covered_within_the_bound(void **state)
{
	static bool written[FILE_SIZE];
	struct edits edits = { .cut = FILE_SIZE };
	unsigned seed = 1, most = 0;

	for (int round = 0; round < 2000; round++) {
		uint64_t start = rand_r(&seed) % FILE_SIZE, length = 1 + rand_r(&seed) % 8;
		uint64_t end = MIN(start + length, FILE_SIZE);

		if (round % 200 == 199) {
			edits_truncate(&edits, start);
			memset(written + start, false, FILE_SIZE - start);
		} else {
			add(&edits, start, end);
			memset(written + start, true, end - start);
		}
		most = MAX(most, edits.count);
		for (unsigned i = 1; i < edits.count; i++)
			assert_true(edits.ranges[i - 1].end < edits.ranges[i].start);
		for (uint64_t offset = 0; offset < FILE_SIZE; offset++)
			assert_true(!written[offset] || edits_cover(&edits, offset));
	}
	assert_int_equal(most, EDITS_MAX_RANGES);
	edits_reset(&edits, 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(ranges_that_touch_become_one),
		cmocka_unit_test(every_written_byte_stays_covered_within_the_bound),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
