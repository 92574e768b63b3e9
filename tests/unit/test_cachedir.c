#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/cachedir/cachedir.h>

#define BACKING "/mnt/odd\n\\x41 \xff name"

static char scratch[64], cache[128];
static struct problem problem;
static const struct backing_identity identity = { "fuse.sshfs", "", "/mnt" };

static int enter_scratch(void **state)
{
	strcpy(scratch, "/tmp/larder-cachedir-XXXXXX");
	if (!mkdtemp(scratch))
		return -1;
	snprintf(cache, sizeof(cache), "%s/parent/cache", scratch);
	return chdir(scratch);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
	return remove(path);
}

static int remove_scratch(void **state)
{
	return nftw(scratch, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

static struct cachedir *make_cache(void)
{
	struct cachedir *dir;

	assert_int_equal(cachedir_open(cache, BACKING, &dir, &problem), 0);
	assert_false(dir->recorded);
	assert_int_equal(cachedir_record(dir, &identity), 0);
	return dir;
}

static void write_file(const char *path, const char *text)
{
	FILE *file = fopen(path, "w");

	assert_non_null(file);
	fputs(text, file);
	fclose(file);
}

static void the_record_reads_back(void **state)
{
	struct cachedir *dir = make_cache();
	uint64_t size = dir->default_size;

	cachedir_close(dir);
	assert_int_equal(cachedir_open(cache, NULL, &dir, &problem), 0);
	assert_true(dir->recorded);
	assert_string_equal(dir->backing, BACKING);
	assert_memory_equal(&dir->identity, &identity, sizeof(identity));
	assert_int_equal(dir->default_size, size);
	cachedir_close(dir);
	assert_int_equal(cachedir_open(cache, "/other", &dir, &problem), -EXDEV);
}

static void only_a_clean_stop_is_seen_as_one(void **state)
{
	struct cachedir *dir = make_cache();

	assert_int_equal(cachedir_mark_in_use(dir), 0);
	assert_int_equal(cachedir_mark_clean(dir), 0);
	assert_int_equal(cachedir_mark_in_use(dir), 1);
	assert_int_equal(cachedir_mark_in_use(dir), 0);
	cachedir_close(dir);
}

static void an_unrecorded_directory_is_taken_back(void **state)
{
	struct cachedir *dir;

	assert_int_equal(cachedir_open(cache, BACKING, &dir, &problem), 0);
	cachedir_close(dir);
	assert_int_equal(access("parent", F_OK), -1);
	assert_int_equal(access(scratch, F_OK), 0);
}

static void a_cache_without_its_files_starts_anew(void **state)
{
	struct cachedir *dir;

	cachedir_close(make_cache());
	assert_int_equal(chdir(cache), 0);
	assert_int_equal(unlink("format") | mkdir("data", 0700) | mkdir("data/00", 0700), 0);
	write_file("data/00/thesis", "someone's work");
	assert_int_equal(cachedir_open(cache, BACKING, &dir, &problem), -ENOTEMPTY);
	assert_int_equal(unlink("data/00/thesis"), 0);
	write_file("format.new", "larder-ca");
	cachedir_close(make_cache());
}

static void a_strange_format_is_refused(void **state)
{
	struct cachedir *dir;

	cachedir_close(make_cache());
	write_file("parent/cache/format", "larder-cache 3\nanything");
	assert_int_equal(cachedir_open(cache, BACKING, &dir, &problem), -EPROTONOSUPPORT);
	write_file("parent/cache/format", "larder-cache 1\nbacking /mn");
	assert_int_equal(cachedir_open(cache, BACKING, &dir, &problem), -EBADMSG);
	write_file("parent/cache/format", "A4, portrait\n");
	assert_int_equal(cachedir_open(cache, BACKING, &dir, &problem), -ENOTEMPTY);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
#define IN_SCRATCH(test) cmocka_unit_test_setup_teardown(test, enter_scratch, remove_scratch)
		IN_SCRATCH(the_record_reads_back),
		IN_SCRATCH(only_a_clean_stop_is_seen_as_one),
		IN_SCRATCH(an_unrecorded_directory_is_taken_back),
		IN_SCRATCH(a_cache_without_its_files_starts_anew),
		IN_SCRATCH(a_strange_format_is_refused),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
