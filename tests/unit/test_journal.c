/* How a journal tells a tail that a crash has torn from damage. */
#include <errno.h>
#include <fcntl.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#include <larder/base/journal.h>

#define FRAMES	     12
#define SYNCED	     5 /* frames that are durable, beside the one of the rewrite */
#define PAYLOAD_SIZE 400
#define SECTOR	     512

static struct {
	char bytes[FRAMES * 2 * PAYLOAD_SIZE];
	size_t ends[FRAMES + 1]; /* of the rewrite's frame, and of each appended one */
} good;

static int write_journal(void **state)
{
	char path[] = "/tmp/larder-journal-XXXXXX", payload[PAYLOAD_SIZE];
	struct lock lock = LOCK_INITIALIZER(LOCK_WRITEBACK);
	struct journal journal = { .fd = -1, .synced = PTHREAD_COND_INITIALIZER };
	struct journal draft;

	assert_non_null(mkdtemp(path));
	journal.directory = open(path, O_RDONLY | O_DIRECTORY);
	lock_acquire(&lock);
	assert_int_equal(journal_begin_draft(&journal, &draft), 0);
	for (int i = 0; i <= FRAMES; i++) {
		memset(payload, 'a' + i, sizeof(payload));
		assert_int_equal(journal_append(i ? &journal : &draft, payload, sizeof(payload)),
				 0);
		if (!i)
			assert_int_equal(journal_finish_draft(&journal, NULL), 0);
		good.ends[i] = journal.length;
		if (i == SYNCED)
			assert_int_equal(journal_sync(&journal, &lock), 0);
	}
	lock_release(&lock);

	int fd = openat(journal.directory, JOURNAL_FILE, O_RDONLY);

	assert_int_equal(read(fd, good.bytes, sizeof(good.bytes)), journal.length);
	close(fd);
	close(journal.fd);
	unlinkat(journal.directory, JOURNAL_FILE, 0);
	close(journal.directory);
	return rmdir(path);
}

static int count_frame(void *count, const char *payload, size_t length)
{
	assert_int_equal(length, PAYLOAD_SIZE);
	assert_int_equal(payload[length - 1], 'a' + (*(int *)count)++);
	return 0;
}

/* The number of frames, or a negative errno. */
static int parse(const char *bytes, size_t length)
{
	uint64_t damage;
	int count = 0;

	return journal_parse(bytes, length, count_frame, &count, &damage) ?: count;
}

static int frames_before(size_t offset)
{
	int count = 0;

	while (count <= FRAMES && good.ends[count] <= offset)
		count++;
	return count;
}

static void a_tail_may_be_cut_anywhere_after_the_rewrite(void **state)
{
	for (size_t length = 0; length <= good.ends[FRAMES]; length++)
		assert_int_equal(parse(good.bytes, length),
				 length < good.ends[0] ? -EUCLEAN : frames_before(length));
}

static void a_changed_byte_before_the_last_frame_is_damage(void **state)
{
	char bytes[sizeof(good.bytes)];

	for (size_t offset = 0; offset < good.ends[FRAMES]; offset++) {
		memcpy(bytes, good.bytes, sizeof(bytes));
		bytes[offset] ^= 0x10;
		assert_int_equal(parse(bytes, good.ends[FRAMES]),
				 offset < good.ends[FRAMES - 1] ? -EUCLEAN : FRAMES);
	}
}

static void a_lost_sector_is_damage_only_if_it_was_synced(void **state)
{
	char bytes[sizeof(good.bytes)];

	for (size_t start = 0; start + SECTOR <= good.ends[FRAMES]; start += SECTOR) {
		memcpy(bytes, good.bytes, sizeof(bytes));
		memset(bytes + start, 0, SECTOR);
		assert_int_equal(parse(bytes, good.ends[FRAMES]),
				 start < good.ends[SYNCED] ? -EUCLEAN : frames_before(start));
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_tail_may_be_cut_anywhere_after_the_rewrite),
		cmocka_unit_test(a_changed_byte_before_the_last_frame_is_damage),
		cmocka_unit_test(a_lost_sector_is_damage_only_if_it_was_synced),
	};

	return cmocka_run_group_tests(tests, write_journal, NULL);
}
