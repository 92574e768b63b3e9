/* The order in which reads get their turns under backing.read_limit. */
#include "fake_source.h"

#include <fcntl.h>
#include <unistd.h>

#include <larder/backing/priority.h>
#include <larder/base/clock.h>

#define LIMIT (4 * MIB)
/* A read of this size takes a minute, and any read that queues behind it takes longer. */
#define LONG_READ (60 * LIMIT)

struct reader {
	_Atomic enum backing_priority priority;
	size_t count;
	pthread_t thread;
	int result;
};

static struct backing_file *file;

static void *run_reader(void *argument)
{
	struct reader *reader = argument;
	struct backing_data data = { 0 };

	backing_set_priority(&reader->priority);
	reader->result = backing_read(file, 0, reader->count, 1, &data);
	free(data.bytes);
	return NULL;
}

static void start(struct reader *reader)
{
	assert_int_equal(pthread_create(&reader->thread, NULL, run_reader, reader), 0);
}

static int finish(struct reader *reader)
{
	assert_int_equal(pthread_join(reader->thread, NULL), 0);
	return reader->result;
}

static void set_limit(uint64_t limit)
{
	struct config config;

	config_init(&config);
	config.backing.read_limit = limit;
	backing_configure(backing, &config.backing);
}

/* Returns once the read has had its first turn, which is what measures the link. */
static void start_long_read(struct reader *reader)
{
	char path[PATH_MAX];
	struct stat attributes;

	assert_int_equal(path_join(path, scratch, "file"), 0);

	int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

	assert_true(fd >= 0 && ftruncate(fd, LONG_READ) == 0 && close(fd) == 0);
	assert_int_equal(backing_open(backing, &(struct backing_target){ .path = "file" }, O_RDONLY,
				      &file, &attributes),
			 0);
	set_limit(LIMIT);
	reader->count = LONG_READ;
	start(reader);
	while (backing_speed(backing).bytes_per_second <= 0)
		usleep(1000);
}

/* Only a read that is still waiting for turns can be given up. */
static void assert_unfinished(struct reader *reader)
{
	reader->priority = BACKING_UNWANTED;
	assert_int_equal(finish(reader), -EINTR);
	backing_file_put(file);
}

static void assert_overtakes(enum backing_priority higher, enum backing_priority lower)
{
	struct reader first = { .priority = lower };
	struct reader second = { .priority = higher, .count = LIMIT / 8 };

	start_long_read(&first);
	start(&second);
	assert_int_equal(finish(&second), 0);
	assert_unfinished(&first);
}

static void a_request_goes_before_read_ahead(void **state)
{
	assert_overtakes(BACKING_REQUEST, BACKING_READ_AHEAD);
}

static void read_ahead_goes_before_a_job(void **state)
{
	assert_overtakes(BACKING_READ_AHEAD, BACKING_JOB);
}

static void a_job_goes_before_a_guess(void **state)
{
	assert_overtakes(BACKING_JOB, BACKING_GUESS);
}

static void a_waiting_read_can_be_promoted(void **state)
{
	struct reader first = { .priority = BACKING_JOB };
	struct reader second = { .priority = BACKING_GUESS, .count = LIMIT };
	struct reader third = { .priority = BACKING_REQUEST, .count = LIMIT / 4 };

	start_long_read(&first);
	start(&second);
	start(&third);
	assert_int_equal(finish(&third), 0);
	second.priority = BACKING_REQUEST;
	assert_int_equal(finish(&second), 0);
	assert_unfinished(&first);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		store_test(a_request_goes_before_read_ahead),
		store_test(read_ahead_goes_before_a_job),
		store_test(a_job_goes_before_a_guess),
		store_test(a_waiting_read_can_be_promoted),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
