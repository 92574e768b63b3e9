/*
 * The timing loops of scripts/bench. An interpreter's overhead would be added to both sides of
 * each ratio, and so flatter the slower one.
 *
 * Prints the work done (bytes or operations) and the seconds it took. A loop ends when it has run
 * for LOOP_TIME, so that contenders a thousand times apart can share it.
 *
 * `each LIST LOG` opens, reads and closes the small files that LIST names, one a line, and writes a
 * struct lap for each to LOG. `cycle LIST LOG` goes round and round until stdin ends.
 */
#include <err.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

#define LOOP_TIME  SECOND
#define PAGE	   (4 * KIB)
#define WRITE_SIZE (192 * MIB)
#define LINE	   80
#define BATCH	   16 /* operations between looks at the clock */

/* The start is by the wall clock, so that it can be set against a file's times. */
struct lap {
	int64_t start, nanoseconds;
};

static _Alignas(4096) char buffer[MIB];
static int64_t started;

static bool time_is_up(void)
{
	return clock_monotonic() - started >= LOOP_TIME;
}

/* xorshift64: the same sequence for every contender. */
static uint64_t next_random(void)
{
	static uint64_t state = 1;

	state ^= state << 13;
	state ^= state >> 7;
	state ^= state << 17;
	return state;
}

static int64_t check(int64_t result, const char *path)
{
	if (result < 0)
		err(1, "%s", path);
	return result;
}

static off_t size_of(int fd, const char *path)
{
	struct stat status;

	check(fstat(fd, &status), path);
	return status.st_size;
}

static void read_exactly(int fd, size_t size, off_t offset, const char *path)
{
	if (check(pread(fd, buffer, size, offset), path) != (int64_t)size)
		errx(1, "%s: short read", path);
}

static uint64_t read_file(const char *path, bool until_time_is_up)
{
	int fd = check(open(path, O_RDONLY), path);
	uint64_t size = size_of(fd, path);
	uint64_t done = 0;

	while (done < size) {
		size_t step = MIN(sizeof(buffer), size - done);

		read_exactly(fd, step, done, path);
		done += step;
		if (until_time_is_up && done < size && time_is_up())
			break;
	}
	check(close(fd), path);
	return done;
}

static uint64_t read_once(char **paths)
{
	return read_file(paths[0], false);
}

static uint64_t read_loop(char **paths)
{
	uint64_t bytes = 0;

	while (!time_is_up())
		bytes += read_file(paths[0], true);
	return bytes;
}

static uint64_t random_loop(char **paths)
{
	int fd = check(open(paths[0], O_RDONLY), paths[0]);
	uint64_t pages = size_of(fd, paths[0]) / PAGE;
	uint64_t reads = 0;

	if (!pages)
		errx(1, "%s: shorter than a page", paths[0]);
	for (; reads % BATCH || !time_is_up(); reads++)
		read_exactly(fd, PAGE, next_random() % pages * PAGE, paths[0]);
	check(close(fd), paths[0]);
	return reads;
}

static uint64_t files_loop(char **paths)
{
	uint64_t files = 0;

	for (size_t next = 0; files % BATCH || !time_is_up(); files++) {
		read_file(paths[next], false);
		if (!paths[++next])
			next = 0;
	}
	return files;
}

static uint64_t peek_each(char **paths)
{
	uint64_t files = 0;

	for (; paths[files]; files++) {
		int fd = check(open(paths[files], O_RDONLY), paths[files]);

		read_exactly(fd, PAGE, 0, paths[files]);
		check(close(fd), paths[files]);
	}
	return files;
}

static uint64_t write_once(char **paths)
{
	int fd = check(open(paths[0], O_WRONLY | O_CREAT | O_EXCL, 0644), paths[0]);
	uint64_t bytes = 0;

	while (bytes < WRITE_SIZE)
		bytes += check(write(fd, buffer, sizeof(buffer)), paths[0]);
	check(close(fd), paths[0]);
	return bytes;
}

static uint64_t append_loop(char **paths)
{
	int fd = check(open(paths[0], O_WRONLY | O_CREAT | O_APPEND, 0644), paths[0]);
	uint64_t appends = 0;

	for (; appends % BATCH || !time_is_up(); appends++)
		check(write(fd, buffer, LINE), paths[0]);
	check(close(fd), paths[0]);
	return appends;
}

static struct lap time_small_file(const char *path)
{
	int64_t wall = clock_wall();
	int64_t start = clock_monotonic();
	int fd = check(open(path, O_RDONLY), path);

	if (!check(read(fd, buffer, PAGE), path))
		errx(1, "%s: empty", path);
	check(close(fd), path);
	return (struct lap){ wall, clock_monotonic() - start };
}

static bool input_has_ended(void)
{
	return check(poll(&(struct pollfd){ STDIN_FILENO, POLLIN, 0 }, 1, 0), "stdin") > 0;
}

static FILE *open_stream(const char *path, const char *mode)
{
	if (!path)
		errx(2, "a LIST and a LOG are needed");

	FILE *stream = fopen(path, mode);

	if (!stream)
		err(1, "%s", path);
	return stream;
}

static uint64_t log_laps(char **paths, bool until_input_ends)
{
	FILE *list = open_stream(paths[0], "r");
	FILE *log = open_stream(paths[1], "w");
	char path[PATH_MAX];
	uint64_t files = 0;

	do {
		rewind(list);
		for (; fgets(path, sizeof(path), list); files++) {
			path[strcspn(path, "\n")] = '\0';

			struct lap lap = time_small_file(path);

			if (fwrite(&lap, sizeof(lap), 1, log) != 1)
				err(1, "%s", paths[1]);
		}
	} while (until_input_ends && !input_has_ended());
	check(fclose(list), paths[0]);
	check(fclose(log), paths[1]);
	return files;
}

static uint64_t laps_once(char **paths)
{
	return log_laps(paths, false);
}

static uint64_t laps_loop(char **paths)
{
	return log_laps(paths, true);
}

static const struct workload {
	const char *name;
	uint64_t (*run)(char **paths);
} workloads[] = {
	{ "read", read_once },	 { "reread", read_loop }, { "random", random_loop },
	{ "files", files_loop }, { "peek", peek_each },	  { "write", write_once },
	{ "each", laps_once },	 { "cycle", laps_loop },  { "append", append_loop },
};

int main(int argc, char **argv)
{
	for (size_t i = 0; i < sizeof(buffer); i++)
		buffer[i] = (char)next_random();

	for (size_t i = 0; argc > 2 && i < ARRAY_SIZE(workloads); i++) {
		if (strcmp(argv[1], workloads[i].name) != 0)
			continue;
		started = clock_monotonic();

		uint64_t work = workloads[i].run(argv + 2);

		printf("%ju %.9f\n", (uintmax_t)work,
		       (double)(clock_monotonic() - started) / SECOND);
		return 0;
	}
	errx(2, "usage: timeio read|reread|random|files|peek|write|append|each|cycle PATH...");
}
