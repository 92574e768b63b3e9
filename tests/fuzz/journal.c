/*
 * The input is write-back's journal. If it does not begin as a journal does, it is the payload of
 * one that has the right checksums, so that the fuzzer reaches the records.
 */
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/journal.h>
#include <larder/cachedir/cachedir.h>
#include <larder/writeback/writeback.h>

#include "fuzz.h"

static void write_journal(const struct cachedir *dir, const uint8_t *data, size_t size)
{
	REQUIRE(mkdirat(dir->fd, CACHEDIR_PENDING, 0700) == 0 || errno == EEXIST);
	if (size >= strlen("larder") && memcmp(data, "larder", strlen("larder")) == 0) {
		fuzz_write(CACHEDIR_PENDING "/" JOURNAL_FILE, data, size);
		return;
	}

	struct journal journal = { .directory = openat(dir->fd, CACHEDIR_PENDING, O_RDONLY),
				   .fd = -1,
				   .synced = PTHREAD_COND_INITIALIZER };
	struct journal draft;

	REQUIRE(journal_begin_draft(&journal, &draft) == 0);
	REQUIRE(journal_append(&draft, (const char *)data, size) == 0);
	REQUIRE(journal_finish_draft(&journal, NULL) == 0);
	close(journal.fd);
	close(journal.directory);
}

static int check_item(void *count, const struct writeback_item *item)
{
	REQUIRE(item->path[0] != '/' && !strstr(item->path, "/../") &&
		strncmp(item->path, "../", 3) != 0);
	++*(size_t *)count;
	return 0;
}

/* Returns how many items are pending, or -1 if the journal is refused. */
static ssize_t count_pending(struct cachedir *dir, enum writeback_access access,
			     const char *discard)
{
	struct problem problem = { "" };
	struct writeback *writeback;
	size_t count = 0;

	if (writeback_open(dir, access, &writeback, &problem) < 0) {
		REQUIRE(*problem.text);
		return -1;
	}
	if (discard)
		REQUIRE(writeback_discard(writeback, discard) >= 0);
	REQUIRE(writeback_list(writeback, "", check_item, &count) == 0);
	writeback_close(writeback);
	return (ssize_t)count;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static struct cachedir dir = { .has_pending = true };

	if (!*dir.path) {
		memcpy(dir.path, fuzz_directory(), strlen(fuzz_directory()) + 1);
		dir.fd = open(dir.path, O_RDONLY | O_DIRECTORY);
	}
	write_journal(&dir, data, size);

	/* Whatever is accepted must still be so once it has been changed and written again. */
	ssize_t count = count_pending(&dir, WRITEBACK_READ, NULL);

	if (count >= 0) {
		REQUIRE(count_pending(&dir, WRITEBACK_WRITE, NULL) == count);
		REQUIRE(count_pending(&dir, WRITEBACK_WRITE, "d") >= 0);
		REQUIRE(count_pending(&dir, WRITEBACK_WRITE, "") >= 0);
		REQUIRE(count_pending(&dir, WRITEBACK_READ, NULL) >= 0);
	}
	return 0;
}
