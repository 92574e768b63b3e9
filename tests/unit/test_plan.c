/* What the store fetches for each way of reading a file. */
#include "fake_source.h"

#include <larder/base/clock.h>
#include <larder/store/eviction.h>

#define LARGE (24 * MIB)
/* How far the store reads ahead while it has not measured the link. */
#define WINDOW (8 * MIB)

static void read_in_order(uint64_t start, uint64_t end)
{
	for (uint64_t offset = start; offset < end; offset += FIRST_CHUNK)
		assert_reads(offset, FIRST_CHUNK);
}

static void a_peek_fetches_only_its_chunk(void **state)
{
	open_new_file(LARGE);
	assert_reads(0, 64 * KIB);
	assert_fetched(0, FIRST_CHUNK);
	assert_reads(5 * MIB + 100, 4 * KIB);
	assert_fetched(5 * MIB, 6 * MIB);
	assert_reads(5 * MIB + 512 * KIB, 4 * KIB);
	close_copy();
	assert_nothing_fetched();
	assert_int_equal(copy_state_of(store, FILE_ID, &source.version), COPY_PARTIAL);
}

static void read_ahead_doubles_the_run_up_to_the_window(void **state)
{
	open_new_file(LARGE);
	read_in_order(0, FIRST_CHUNK);
	assert_fetched(0, 512 * KIB);
	read_in_order(FIRST_CHUNK, MIB);
	assert_fetched(512 * KIB, 3 * MIB);
	read_in_order(MIB, 6 * MIB);
	assert_fetched(3 * MIB, 6 * MIB + WINDOW);
	read_in_order(6 * MIB, LARGE);
	assert_fetched(6 * MIB + WINDOW, LARGE);
	assert_true(copy_status(copy).complete);
}

static void one_long_read_in_the_middle_is_not_yet_sequential(void **state)
{
	open_new_file(LARGE);
	assert_reads(10 * MIB, MIB);
	assert_fetched(10 * MIB, 11 * MIB);
	assert_reads(11 * MIB, MIB);
	assert_fetched(11 * MIB, 16 * MIB);
}

static void only_a_small_file_is_fetched_whole_at_its_first_read(void **state)
{
	open_new_file(MIB);
	assert_nothing_fetched();
	assert_reads(0, 1);
	assert_fetched(0, MIB);
	assert_int_equal(source.confirms, 1);

	open_new_file(MIB + 1);
	assert_reads(0, 1);
	assert_fetched(0, FIRST_CHUNK);
	assert_int_equal(source.confirms, 0);
}

static void a_close_completes_a_file_only_if_half_was_read(void **state)
{
	open_new_file(8 * MIB);
	assert_reads(4 * MIB, 4 * MIB - 1);
	assert_fetched(4 * MIB, 8 * MIB);
	close_copy();
	assert_nothing_fetched();

	open_new_file(8 * MIB);
	assert_reads(4 * MIB, 4 * MIB);
	assert_fetched(4 * MIB, 8 * MIB);
	close_copy();
	assert_fetched(0, 4 * MIB);
	assert_int_equal(copy_state_of(store, FILE_ID, &source.version), COPY_COMPLETE);
}

static void a_file_that_stays_open_is_filled_after_a_second(void **state)
{
	open_new_file(LARGE);

	int64_t start = clock_monotonic();

	assert_reads(0, 1);
	assert_fetched(0, FIRST_CHUNK);
	/* This thread stands in for the evictor's, which starts the fills that are due. */
	while (!copy_status(copy).complete && clock_monotonic() < start + 30 * SECOND) {
		lock_acquire(store_lock(store));
		store_await_work(store, clock_monotonic() + 10 * MILLISECOND);
		lock_release(store_lock(store));
		await_fetches();
	}
	assert_true(clock_monotonic() >= start + SECOND);
	assert_fetched(FIRST_CHUNK, LARGE);
	assert_int_equal(source.confirms, 1);
	assert_reads(0, LARGE);
	assert_nothing_fetched();
}

static void after_a_failed_fetch_nothing_is_read_ahead_until_one_succeeds(void **state)
{
	open_new_file(LARGE);
	source.error = -EIO;
	assert_int_equal(checked_read(0, 4 * KIB), -EIO);
	assert_fetched(0, FIRST_CHUNK);
	assert_int_equal(checked_read(0, FIRST_CHUNK), -EIO);
	assert_fetched(0, FIRST_CHUNK);
	assert_int_equal(copy_bytes_of(store, FILE_ID), 0);

	source.error = 0;
	assert_reads(0, FIRST_CHUNK);
	assert_fetched(0, FIRST_CHUNK);
	assert_reads(FIRST_CHUNK, FIRST_CHUNK);
	assert_fetched(FIRST_CHUNK, 2 * MIB);
}

static void a_failed_fill_stops_and_its_retry_fetches_only_what_is_missing(void **state)
{
	open_new_file(LARGE);
	assert_reads(0, 1);
	assert_fetched(0, FIRST_CHUNK);
	source.error = -EIO;
	assert_int_equal(copy_fetch(copy, false), -EIO);
	assert_fetched(FIRST_CHUNK, 2 * MIB); /* the four chunks that a fill keeps in flight */

	source.error = 0;
	assert_int_equal(copy_fetch(copy, false), 0);
	assert_fetched(FIRST_CHUNK, LARGE);
}

static void a_peek_at_a_file_too_large_to_keep_fetches_no_whole_chunk(void **state)
{
	open_new_file(MAX_KEPT + 1);
	assert_reads(5 * MIB, 4 * KIB);
	assert_fetched(5 * MIB, 5 * MIB + 4 * KIB);
	assert_int_equal(copy_fetch(copy, false), -ENOSPC);
	assert_nothing_fetched();
	assert_int_equal(copy_bytes_of(store, FILE_ID), 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		store_test(a_peek_fetches_only_its_chunk),
		store_test(read_ahead_doubles_the_run_up_to_the_window),
		store_test(one_long_read_in_the_middle_is_not_yet_sequential),
		store_test(only_a_small_file_is_fetched_whole_at_its_first_read),
		store_test(a_close_completes_a_file_only_if_half_was_read),
		store_test(a_file_that_stays_open_is_filled_after_a_second),
		store_test(after_a_failed_fetch_nothing_is_read_ahead_until_one_succeeds),
		store_test(a_failed_fill_stops_and_its_retry_fetches_only_what_is_missing),
		store_test(a_peek_at_a_file_too_large_to_keep_fetches_no_whole_chunk),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
