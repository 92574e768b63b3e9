/* One open copy in a real store, whose source is an array in RAM that counts its reads. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <errno.h>
#include <ftw.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/path.h>
#include <larder/base/util.h>
#include <larder/store/copy.h>

#define FILE_ID	    7
#define MAX_SIZE    (80 * MIB)
#define MAX_KEPT    (72 * MIB) /* cache.max_file_size */
#define FIRST_CHUNK (128 * KIB)

/* What the source was asked for, whether or not the reads succeeded. */
struct asked {
	uint64_t start, end; /* the least range that covers all reads */
	uint64_t bytes;
};

static struct fake_source {
	pthread_mutex_t mutex;
	pthread_cond_t changed;
	char *bytes; /* MAX_SIZE of them, with zeros from version.size on */
	struct version version;
	int error;   /* of every read */
	bool paused; /* reads take their bytes, but do not return */
	unsigned holds, confirms;
	struct asked asked;
} source;

static char scratch[64];
static struct cachedir *dir;
static struct backing *backing;
static struct store *store;
static struct copy *copy;

#define with_source(statement)                                                                     \
	do {                                                                                       \
		pthread_mutex_lock(&source.mutex);                                                 \
		statement;                                                                         \
		pthread_cond_broadcast(&source.changed);                                           \
		pthread_mutex_unlock(&source.mutex);                                               \
	} while (0)

#define await_source(condition)                                                                    \
	with_source(while (!(condition)) pthread_cond_wait(&source.changed, &source.mutex))

static void source_hold(struct copy_source *unused)
{
	with_source(source.holds++);
}

static void source_release(struct copy_source *unused)
{
	with_source(source.holds--);
}

static void source_confirm(struct copy_source *unused)
{
	with_source(source.confirms++);
}

static int read_locked(uint64_t offset, size_t count, struct backing_data *data)
{
	struct asked *asked = &source.asked;

	asked->start = asked->bytes ? MIN(asked->start, offset) : offset;
	asked->end = MAX(asked->end, offset + count);
	asked->bytes += count;
	if (source.error)
		return source.error;
	data->bytes = malloc(MAX(count, 1));
	if (!data->bytes)
		return -ENOMEM;
	data->count = MIN(count, source.version.size - MIN(offset, source.version.size));
	memcpy(data->bytes, source.bytes + offset, data->count);
	return 0;
}

static int source_read(struct copy_source *unused, uint64_t offset, size_t count,
		       struct backing_data *data)
{
	int error;

	with_source(error = read_locked(offset, count, data));
	await_source(!source.paused);
	return error;
}

static struct copy_source callbacks = { source_hold, source_release, source_read,
					.confirm = source_confirm };

/* A fetch starts its successors before it releases the source, so this waits for them all. */
static inline void await_fetches(void)
{
	await_source(!source.holds);
}

/* Returns what was asked for since the last call, once no fetch is left. */
static inline struct asked take_asked(void)
{
	await_fetches();

	struct asked asked = source.asked;

	source.asked = (struct asked){ 0 };
	return asked;
}

/* Since the last look, the source was asked for this range, each byte once, and nothing else. */
#define assert_fetched(from, to)                                                                   \
	do {                                                                                       \
		struct asked asked_ = take_asked();                                                \
		assert_int_equal(asked_.start, from);                                              \
		assert_int_equal(asked_.end, to);                                                  \
		assert_int_equal(asked_.bytes, (to) - (from));                                     \
	} while (0)

#define assert_nothing_fetched() assert_int_equal(take_asked().bytes, 0)

static inline uint64_t next_random(uint64_t *seed)
{
	*seed = *seed * 6364136223846793005U + 1442695040888963407U;
	return *seed >> 33;
}

/* Any two pages differ, and no byte is zero, so a hole or a misplaced page shows. */
static inline void fill_pattern(char *bytes, size_t count, uint64_t seed)
{
	for (size_t done = 0; done < count; done += 509)
		memset(bytes + done, (int)(next_random(&seed) % 255 + 1), MIN(509, count - done));
}

static inline void open_copy(void)
{
	assert_int_equal(copy_open(store, FILE_ID, &source.version, &callbacks, &copy), 0);
	copy_activate(copy);
}

static inline void close_copy(void)
{
	copy_deactivate(copy);
	await_fetches();
	copy_close(copy);
	copy = NULL;
}

/* Gives the source a new version of `size` bytes, and opens an empty copy of it. */
static inline void open_new_file(uint64_t size)
{
	if (copy)
		close_copy();
	memset(source.bytes, 0, source.version.size);
	fill_pattern(source.bytes, size, ++source.version.mtime.tv_sec);
	source.version.size = size;
	source.confirms = 0;
	take_asked();
	open_copy();
}

/* Reads through the copy. Returns 0 after checking the bytes against the source's, or the error. */
static inline int checked_read(uint64_t offset, size_t count)
{
	char *buffer = malloc(MAX(count, 1));
	ssize_t result = buffer ? copy_read(copy, buffer, count, offset) : -ENOMEM;
	bool equal = result <= 0 || memcmp(buffer, source.bytes + offset, result) == 0;

	free(buffer);
	if (result < 0)
		return (int)result;
	assert_int_equal(result, MIN(count, source.version.size - offset));
	assert_true(equal);
	return 0;
}

#define assert_reads(offset, count) assert_int_equal(checked_read(offset, count), 0)

static int create_store(void **state)
{
	char cache[PATH_MAX];
	struct config config;
	struct problem problem;

	source = (struct fake_source){ .mutex = PTHREAD_MUTEX_INITIALIZER,
				       .changed = PTHREAD_COND_INITIALIZER,
				       .bytes = calloc(1, MAX_SIZE) };
	strcpy(scratch, "/tmp/larder-store-XXXXXX");
	if (!source.bytes || !mkdtemp(scratch) || path_join(cache, scratch, "cache") < 0)
		return -1;
	config_init(&config);
	config.cache.size = 16 * GIB; /* without an evictor, discarded files keep their space */
	config.cache.min_free = (struct config_share){ 0 };
	config.cache.max_file_size = MAX_KEPT;

	const struct backing_options options = { .path = scratch, .config = config.backing };

	return cachedir_open(cache, scratch, &dir, &problem) ||
	       backing_create(&options, &backing, &problem) ||
	       cachedir_record(dir, backing_identity(backing)) ||
	       store_create(dir, backing, &config, &store, &problem);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
	return remove(path);
}

static int destroy_store(void **state)
{
	with_source(source.paused = false);
	if (copy)
		close_copy();
	store_destroy(store);
	backing_destroy(backing);
	cachedir_close(dir);
	free(source.bytes);
	return nftw(scratch, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

#define store_test(test) cmocka_unit_test_setup_teardown(test, create_store, destroy_store)
