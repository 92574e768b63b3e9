/* What the store fetches for each way of reading a file. */
#include "fake_source.h"

#define MEDIUM (8 * MIB)
#define LARGE  (24 * MIB)
#define HUGE   (64 * MIB)
/* What all files together may cost beyond twice the bytes that are read. */
#define ALLOWANCE (4 * MIB)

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

static void read_ahead_doubles_the_run_and_then_grows_slowly(void **state)
{
	open_new_file(HUGE);
	read_in_order(0, FIRST_CHUNK);
	assert_fetched(0, 512 * KIB);
	read_in_order(FIRST_CHUNK, MIB);
	assert_fetched(512 * KIB, 3 * MIB);
	read_in_order(MIB, 6 * MIB);
	assert_fetched(3 * MIB, 8 * MIB);
	read_in_order(6 * MIB, 20 * MIB);
	assert_fetched(8 * MIB, 25 * MIB);
	read_in_order(20 * MIB, HUGE);
	assert_fetched(25 * MIB, HUGE);
	assert_true(copy_status(copy).complete);
}

static void a_short_run_in_the_middle_gets_no_read_ahead(void **state)
{
	open_new_file(LARGE);
	read_in_order(10 * MIB, 13 * MIB);
	assert_fetched(10 * MIB, 13 * MIB);
	assert_reads(13 * MIB, MIB);
	assert_fetched(13 * MIB, 16 * MIB);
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

static void a_medium_file_is_completed_once_as_much_was_read_as_is_missing(void **state)
{
	open_new_file(MEDIUM);
	assert_reads(4 * MIB, 3 * MIB);
	close_copy();
	assert_fetched(4 * MIB, 7 * MIB);

	open_new_file(MEDIUM);
	assert_reads(4 * MIB, 4 * MIB);
	close_copy();
	assert_fetched(0, MEDIUM);
	assert_int_equal(copy_state_of(store, FILE_ID, &source.version), COPY_COMPLETE);
}

static void read_alternate_chunks(uint64_t start, uint64_t end)
{
	for (uint64_t offset = start; offset < end; offset += 2 * MIB) {
		close_copy();
		open_copy();
		assert_reads(offset, MIB);
	}
}

static void a_large_file_is_completed_once_half_was_read(void **state)
{
	open_new_file(LARGE);
	read_alternate_chunks(MIB, 23 * MIB);
	assert_int_equal(take_asked().bytes, 11 * MIB);
	read_alternate_chunks(23 * MIB, LARGE);
	assert_int_equal(take_asked().bytes, LARGE - 11 * MIB);
	assert_int_equal(source.confirms, 1);
	assert_reads(0, LARGE);
	assert_nothing_fetched();
}

static void hits_earn_nothing(void **state)
{
	open_new_file(LARGE);
	read_in_order(8 * MIB, 12 * MIB);
	assert_fetched(8 * MIB, 14 * MIB);
	for (int i = 0; i < 8; i++) {
		close_copy();
		open_copy();
		read_in_order(8 * MIB, 14 * MIB);
	}
	assert_nothing_fetched();
}

static void past_the_allowance_a_tiny_read_fetches_its_page_until_it_has_earned_more(void **state)
{
	open_new_file(HUGE);
	for (uint64_t i = 1; i <= ALLOWANCE / MIB; i++)
		assert_reads(i * 10 * MIB, 4 * KIB);
	assert_int_equal(take_asked().bytes, ALLOWANCE);
	assert_reads(50 * MIB - 4 * KIB, 8 * KIB);
	assert_fetched(50 * MIB - 4 * KIB, 50 * MIB + 4 * KIB);

	for (uint64_t i = 0; i < MIB / (4 * KIB); i++)
		assert_reads(60 * MIB, 4 * KIB);
	take_asked();
	assert_reads(60 * MIB, 4 * KIB);
	assert_nothing_fetched();
}

/* The reads are of whole pages, as the kernel's are, and each seed has a largest size of its own.
 */
static void read_at_random(uint64_t seed, uint64_t size, uint64_t *budget)
{
	uint64_t largest = (uint64_t)1 << (seed % 12);
	uint64_t used = 0;
	uint64_t offset = 0;

	for (int i = 0; i < 100 && used < size / 2; i++) {
		uint64_t count = (1 + next_random(&seed) % largest) * 4 * KIB;
		uint64_t choice = next_random(&seed) % 8;

		if (choice < 4 || offset + 3 * count > size)
			offset = next_random(&seed) % ((size - count) / (4 * KIB)) * 4 * KIB;
		else if (choice == 4)
			offset += 2 * count;
		if (choice == 0) {
			close_copy();
			open_copy();
		}
		assert_reads(offset, count);
		offset += count;
		used += count;
		*budget += 2 * count;

		uint64_t fetched = take_asked().bytes;

		assert_in_range(fetched, 0, *budget);
		*budget -= fetched;
	}
}

static void no_pattern_fetches_more_than_twice_its_bytes_and_the_allowance(void **state)
{
	uint64_t budget = ALLOWANCE;

	for (uint64_t seed = 0; seed < 12; seed++) {
		open_new_file(LARGE);
		read_at_random(seed, LARGE, &budget);
	}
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
		store_test(read_ahead_doubles_the_run_and_then_grows_slowly),
		store_test(a_short_run_in_the_middle_gets_no_read_ahead),
		store_test(only_a_small_file_is_fetched_whole_at_its_first_read),
		store_test(a_medium_file_is_completed_once_as_much_was_read_as_is_missing),
		store_test(a_large_file_is_completed_once_half_was_read),
		store_test(hits_earn_nothing),
		store_test(
			past_the_allowance_a_tiny_read_fetches_its_page_until_it_has_earned_more),
		store_test(no_pattern_fetches_more_than_twice_its_bytes_and_the_allowance),
		store_test(after_a_failed_fetch_nothing_is_read_ahead_until_one_succeeds),
		store_test(a_failed_fill_stops_and_its_retry_fetches_only_what_is_missing),
		store_test(a_peek_at_a_file_too_large_to_keep_fetches_no_whole_chunk),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
