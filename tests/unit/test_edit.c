/* Edits of a copy, checked against the same edits of a plain array: the source's bytes. */
#include "fake_source.h"

#include <larder/store/eviction.h>

/* A larger file is divided into extents. */
#define MAX_WHOLE (64 * MIB)

static uint64_t file_size(void)
{
	return source.version.size;
}

static uint64_t on_disk(uint64_t bytes)
{
	return round_up(bytes, store_room(store).block_size);
}

/* Chunks end at 128, 256 and 512 KiB, and then at each MiB. */
static uint64_t chunk_end(uint64_t start)
{
	return start + MIN(MAX(start, FIRST_CHUNK), MIB);
}

static void write_both(uint64_t offset, size_t count)
{
	static uint64_t writes = 1000;

	copy_begin_edits(copy);
	with_source(fill_pattern(source.bytes + offset, count, writes++);
		    source.version.size = MAX(file_size(), offset + count));
	copy_write(copy, source.bytes + offset, count, offset);
}

static void write_zeros_both(uint64_t offset, size_t count)
{
	copy_begin_edits(copy);
	with_source(memset(source.bytes + offset, 0, count);
		    source.version.size = MAX(file_size(), offset + count));
	copy_write(copy, source.bytes + offset, count, offset);
}

static void resize_both(uint64_t size)
{
	copy_begin_edits(copy);
	with_source(memset(source.bytes + size, 0, file_size() - MIN(size, file_size()));
		    source.version.size = size);
	copy_resize(copy, size);
}

static void zero_both(uint64_t offset, uint64_t count)
{
	copy_begin_edits(copy);
	with_source(memset(source.bytes + offset, 0, count));
	copy_zero(copy, offset, count);
}

static uint64_t space_taken(void)
{
	struct store_stats stats;

	store_stats(store, &stats);
	return stats.cached_bytes;
}

/* What the evictor would be told of the file and of its extents. */
static uint64_t evictable_bytes(void)
{
	lock_acquire(store_lock(store));
	uint64_t bytes = store_evictable_bytes(store, FILE_ID);

	for (uint64_t number = 0; number < MAX_SIZE / EXTENT_SIZE; number++)
		bytes += store_evictable_bytes(store, extent_id(FILE_ID, number));
	lock_release(store_lock(store));
	return bytes;
}

/*
 * Reads each chunk while the source fails, so that only the cached ones succeed. Checks their bytes
 * and the store's accounts, and returns the sum of their lengths.
 */
static uint64_t check_cached_chunks(void)
{
	struct store_stats stats;
	uint64_t bytes = 0;

	await_fetches();
	source.error = -EIO;
	for (uint64_t start = 0; start < file_size(); start = chunk_end(start)) {
		size_t count = MIN(chunk_end(start), file_size()) - start;

		if (checked_read(start, count) == 0)
			bytes += count;
	}
	/* These reads must not count towards a background fill. */
	copy_deactivate(copy);
	take_asked();
	copy_activate(copy);
	source.error = 0;

	store_stats(store, &stats);
	assert_int_equal(copy_bytes_of(store, FILE_ID), bytes);
	assert_int_equal(stats.cached_bytes, evictable_bytes());
	assert_true(stats.cached_bytes <= on_disk(bytes));
	assert_int_equal(stats.cached_files, bytes > 0);
	return bytes;
}

/* Ends the edits. The copy must outlast its close, with checksums that fit disk and source. */
static void finish_and_check(void)
{
	uint64_t bytes = check_cached_chunks();
	struct store_check check = { 0 };

	source.version.mtime.tv_sec++;
	copy_set_version(copy, &source.version, true);
	close_copy();
	assert_int_equal(store_check(store, &check), 0);
	assert_int_equal(check.bytes, space_taken());
	assert_int_equal(check.damaged, 0);
	assert_int_equal(check.orphans, 0);
	open_copy();
	assert_int_equal(copy_compare(copy), 1);
	assert_int_equal(check_cached_chunks(), bytes);
}

static void open_cached_file(uint64_t size)
{
	open_new_file(size);
	assert_int_equal(copy_fetch(copy, false), 0);
	take_asked();
}

static void a_file_that_was_written_is_cached_without_a_fetch(void **state)
{
	open_new_file(0);
	for (uint64_t offset = 0; offset < 2500000; offset += 100000)
		write_both(offset, 100000);
	assert_nothing_fetched();
	assert_true(copy_status(copy).complete);
	assert_int_equal(check_cached_chunks(), 2500000);
	assert_int_equal(space_taken(), on_disk(2500000));
	finish_and_check();
}

static void a_write_across_chunks_renews_their_checksums(void **state)
{
	open_cached_file(3 * MIB);
	write_both(MIB - 10, 20);
	assert_int_equal(copy_compare(copy), -EAGAIN);
	assert_int_equal(check_cached_chunks(), 3 * MIB);
	finish_and_check();
	source.bytes[MIB] ^= 1;
	assert_int_equal(copy_compare(copy), 0);
}

static void a_file_that_shrinks_and_grows_again_has_zeros(void **state)
{
	open_cached_file(3 * MIB);
	resize_both(MIB + 5);
	assert_int_equal(check_cached_chunks(), MIB + 5);
	resize_both(4 * MIB);
	assert_int_equal(check_cached_chunks(), 4 * MIB);
	assert_int_equal(space_taken(), on_disk(MIB + 5));
	finish_and_check();
	resize_both(0);
	assert_int_equal(check_cached_chunks(), 0);
}

static void zeroing_stops_at_the_end_of_the_file(void **state)
{
	open_cached_file(2 * MIB + 7);
	zero_both(100, FIRST_CHUNK);
	zero_both(2 * MIB - 3, MIB);
	zero_both(5 * MIB, MIB);
	assert_reads(2 * MIB, MIB);
	assert_int_equal(check_cached_chunks(), 2 * MIB + 7);
	finish_and_check();
}

static void a_partial_copy_gains_only_the_chunks_that_a_write_covers(void **state)
{
	open_new_file(8 * MIB);
	write_both(MIB + 1, 100);
	zero_both(6 * MIB, 100);
	assert_int_equal(check_cached_chunks(), 0);
	write_both(2 * MIB + 1, 3 * MIB - 2);
	assert_int_equal(check_cached_chunks(), MIB);
	write_both(7 * MIB, MIB + 10);
	assert_int_equal(check_cached_chunks(), 2 * MIB + 10);
	finish_and_check();
	assert_reads(0, 7 * MIB);
	assert_int_equal(take_asked().bytes, 6 * MIB);
}

static void a_gap_is_kept_as_a_hole(void **state)
{
	open_new_file(0);
	write_both(70 * MIB, 10);
	assert_int_equal(check_cached_chunks(), 70 * MIB + 10);
	assert_int_equal(space_taken(), on_disk(10));
	write_both(10 * MIB + 5, 10);
	assert_int_equal(space_taken(), MIB + on_disk(10));
	zero_both(10 * MIB, 100);
	finish_and_check();
	assert_int_equal(space_taken(), on_disk(10));
	assert_true(copy_status(copy).complete);
}

static void a_file_that_outgrows_the_limit_loses_its_bytes(void **state)
{
	open_cached_file(MIB);
	write_both(MAX_KEPT, 1);
	assert_int_equal(copy_bytes_of(store, FILE_ID), 0);
	assert_reads(MAX_KEPT - 10, 100);
	assert_reads(0, 100);
}

static void edits_without_a_final_version_do_not_outlast_the_close(void **state)
{
	open_cached_file(MIB);
	assert_true(copy_begin_edits(copy));
	assert_false(copy_begin_edits(copy));
	write_both(0, 10);
	copy_set_version(copy, &source.version, false);
	close_copy();
	assert_false(copy_exists(store, FILE_ID));
}

static void *fetch_whole_file(void *unused)
{
	copy_fetch(copy, false);
	return NULL;
}

static void a_fetch_that_a_write_overtakes_is_not_stored(void **state)
{
	pthread_t thread;

	open_new_file(FIRST_CHUNK);
	source.paused = true;
	assert_int_equal(pthread_create(&thread, NULL, fetch_whole_file, NULL), 0);
	await_source(source.asked.bytes);
	write_both(10, 10);
	with_source(source.paused = false);
	assert_int_equal(pthread_join(thread, NULL), 0);
	assert_reads(0, FIRST_CHUNK);
	finish_and_check();
}

/* Half of the offsets are at a chunk's end or one byte from it. */
static uint64_t random_offset(uint64_t *seed)
{
	uint64_t offset = next_random(seed) % (3 * MIB);
	uint64_t boundary = FIRST_CHUNK << next_random(seed) % 5;

	return next_random(seed) % 2 ? offset : boundary + offset % 3 - 1;
}

static void take_random_step(uint64_t *seed, uint64_t base)
{
	uint64_t a = base + random_offset(seed), b = base + random_offset(seed);
	uint64_t start = MIN(a, b);
	uint64_t count = next_random(seed) % 2 ? MAX(a, b) - start : b % 5000;

	switch (next_random(seed) % 7) {
	case 0:
		resize_both(a);
		break;
	case 1:
		zero_both(start, count);
		break;
	case 2:
		assert_reads(MIN(start, file_size()), count);
		break;
	case 3:
		write_zeros_both(start, count + 1);
		break;
	default:
		write_both(start, count + 1);
	}
}

static void random_edits_match_a_plain_array(void **state)
{
	for (uint64_t round = 0; round < 40; round++) {
		uint64_t seed = round;

		open_new_file(random_offset(&seed));
		if (round % 4 == 0)
			assert_int_equal(copy_fetch(copy, false), 0);
		for (int step = 0; step < 12; step++) {
			take_random_step(&seed, 0);
			check_cached_chunks();
		}
		finish_and_check();
		assert_reads(0, file_size() + 1);
	}
}

static void evict_extent(uint64_t number)
{
	static struct lock engine_lock = LOCK_INITIALIZER(LOCK_ENGINE);

	lock_acquire(&engine_lock);
	lock_acquire(store_lock(store));
	int error = store_evict(store, extent_id(FILE_ID, number), NULL);
	lock_release(store_lock(store));
	lock_release(&engine_lock);

	assert_true(error == 0 || error == -EBUSY);
}

/* The edits lie about the end of an extent, and about the size at which a file is divided. */
static void random_edits_and_evictions_of_a_large_file(void **state)
{
	for (uint64_t round = 0; round < 5; round++) {
		uint64_t seed = round;

		open_new_file(MAX_WHOLE - MIB + random_offset(&seed));
		for (int step = 0; step < 24; step++) {
			take_random_step(&seed, MAX_WHOLE - (step % 3 ? MIB : EXTENT_SIZE + MIB));
			if (next_random(&seed) % 3 == 0)
				evict_extent(MAX_WHOLE / EXTENT_SIZE - next_random(&seed) % 3);
			if (step % 8 == 7)
				finish_and_check();
		}
		assert_reads(MAX_WHOLE - 3 * EXTENT_SIZE, 4 * EXTENT_SIZE);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		store_test(a_file_that_was_written_is_cached_without_a_fetch),
		store_test(a_write_across_chunks_renews_their_checksums),
		store_test(a_file_that_shrinks_and_grows_again_has_zeros),
		store_test(zeroing_stops_at_the_end_of_the_file),
		store_test(a_partial_copy_gains_only_the_chunks_that_a_write_covers),
		store_test(a_gap_is_kept_as_a_hole),
		store_test(a_file_that_outgrows_the_limit_loses_its_bytes),
		store_test(edits_without_a_final_version_do_not_outlast_the_close),
		store_test(a_fetch_that_a_write_overtakes_is_not_stored),
		store_test(random_edits_match_a_plain_array),
		store_test(random_edits_and_evictions_of_a_large_file),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
