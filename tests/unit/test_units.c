#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <errno.h>

#include <larder/base/clock.h>
#include <larder/base/units.h>
#include <larder/base/util.h>

static uint64_t size_of(const char *text)
{
	uint64_t bytes;

	assert_int_equal(units_parse_size(text, &bytes), 0);
	return bytes;
}

static int64_t time_of(const char *text)
{
	int64_t time;

	assert_int_equal(units_parse_time(text, &time), 0);
	return time;
}

static void sizes_are_binary(void **state)
{
	assert_int_equal(size_of("4096"), 4096);
	assert_int_equal(size_of("500M"), 500 * MIB);
	assert_int_equal(size_of(" 1.5 GiB "), 1536 * MIB);
	assert_int_equal(size_of("10gb"), 10 * GIB);
	assert_int_equal(size_of(".5k"), 512);
	assert_int_equal(size_of("0.1K"), 102);
	assert_int_equal(size_of("2T"), 2048 * GIB);
}

static void bad_sizes_are_refused(void **state)
{
	static const char *const bad[] = { "",	  "G",	  "-1",	  "1,5G", "1 000", "1G1",
					   "1e9", "0x10", "1..5", "5%",	  "1GG",   "." };
	uint64_t bytes = 7;

	for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
		assert_int_equal(units_parse_size(bad[i], &bytes), -EINVAL);
	assert_int_equal(units_parse_size("4.5E", &bytes), -ERANGE);
	assert_int_equal(units_parse_size("16E", &bytes), -ERANGE);
	assert_int_equal(units_parse_size("18446744073709551617", &bytes), -ERANGE);
	assert_int_equal(bytes, 7);
}

static void times(void **state)
{
	static const char *const bad[] = { "", "s", "-5", "5 x", "1h30", "1 30s", "1:30" };
	int64_t time;

	assert_int_equal(time_of("0"), 0);
	assert_int_equal(time_of("0.1"), 100 * MILLISECOND);
	assert_int_equal(time_of("250ms"), 250 * MILLISECOND);
	assert_int_equal(time_of("5 Min"), 300 * SECOND);
	assert_int_equal(time_of("1h 30m"), 5400 * SECOND);
	assert_int_equal(time_of(" 1h 30m "), 5400 * SECOND);
	assert_int_equal(units_parse_time("0h30", &time), -EINVAL);
	assert_int_equal(time_of("7d"), 7 * 86400 * SECOND);
	for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
		assert_int_equal(units_parse_time(bad[i], &time), -EINVAL);
	assert_int_equal(units_parse_time("30000d 30000d", &time), -ERANGE);
}

static void percentages_and_counts(void **state)
{
	double fraction;
	uint64_t count;

	assert_int_equal(units_parse_percent("95 %", &fraction), 0);
	assert_true(fraction == 0.95);
	assert_int_equal(units_parse_percent("95", &fraction), -EINVAL);
	assert_int_equal(units_parse_percent("95%x", &fraction), -EINVAL);
	assert_int_equal(units_parse_count("5000000", &count), 0);
	assert_int_equal(count, 5000000);
	assert_int_equal(units_parse_count("5.000", &count), -EINVAL);
}

static void printing(void **state)
{
	assert_string_equal(units_size(1023).text, "1023 B");
	assert_string_equal(units_size(1536 * MIB).text, "1.5 GiB");
	assert_string_equal(units_exact_size(1536 * MIB).text, "1536M");
	assert_string_equal(units_time(7200 * SECOND).text, "2h");
	assert_string_equal(units_percent(0.995).text, "99.5%");
	assert_string_equal(units_percent(1).text, "100%");
	assert_string_equal(units_percent(0).text, "0%");
}

static void exact_forms_read_back(void **state)
{
	for (uint64_t factor = 2; factor <= 10; factor++)
		for (uint64_t value = 3; value < GIB << 27; value *= factor) {
			assert_int_equal(size_of(units_exact_size(value).text), value);
			assert_int_equal(time_of(units_time((int64_t)value).text), value);
		}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(sizes_are_binary),
		cmocka_unit_test(bad_sizes_are_refused),
		cmocka_unit_test(times),
		cmocka_unit_test(percentages_and_counts),
		cmocka_unit_test(printing),
		cmocka_unit_test(exact_forms_read_back),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
