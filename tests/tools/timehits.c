/*
 * `timehits LIST THREADS ROUNDS` opens, stats, reads and closes the small files that LIST names,
 * one a line. Each thread has its own share of the list, as a data loader's workers do, and goes
 * through that share ROUNDS times. Prints the number of opens, and the seconds that they took.
 */
#include <err.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

#define MAX_THREADS 256
#define MAX_SIZE    (64 * KIB)

struct share {
	pthread_t thread;
	char **paths;
	size_t count;
	unsigned long rounds;
};

static void read_file(const char *path, char buffer[MAX_SIZE])
{
	struct stat status;
	int fd = open(path, O_RDONLY);

	if (fd < 0 || fstat(fd, &status) < 0)
		err(1, "%s", path);
	if (read(fd, buffer, MIN((size_t)status.st_size, MAX_SIZE)) != status.st_size)
		errx(1, "%s: cannot be read in one call", path);
	if (close(fd) < 0)
		err(1, "%s", path);
}

static void *read_share(void *argument)
{
	const struct share *share = argument;
	char buffer[MAX_SIZE];

	for (unsigned long round = 0; round < share->rounds; round++)
		for (size_t i = 0; i < share->count; i++)
			read_file(share->paths[i], buffer);
	return NULL;
}

/* The lines last as long as the program. */
static char **read_lines(const char *path, size_t *count)
{
	static char **lines;
	FILE *list = fopen(path, "r");
	char *line = NULL;
	size_t size = 0;

	if (!list)
		err(1, "%s", path);
	for (*count = 0; getline(&line, &size, list) > 0; ++*count) {
		if (*count % KIB == 0)
			lines = reallocarray(lines, *count + KIB, sizeof(*lines));
		if (!lines || !(lines[*count] = strndup(line, strcspn(line, "\n"))))
			errx(1, "out of memory");
	}
	free(line);
	(void)fclose(list);
	return lines;
}

int main(int argc, char **argv)
{
	static struct share shares[MAX_THREADS];
	unsigned long threads = argc == 4 ? strtoul(argv[2], NULL, 10) : 0;

	if (!threads || threads > MAX_THREADS)
		errx(2, "usage: timehits LIST THREADS ROUNDS");

	size_t count;
	char **paths = read_lines(argv[1], &count);
	unsigned long rounds = strtoul(argv[3], NULL, 10);
	int64_t start = clock_monotonic();

	for (size_t i = 0; i < threads; i++) {
		size_t first = count * i / threads;

		shares[i] = (struct share){ .paths = paths + first,
					    .count = count * (i + 1) / threads - first,
					    .rounds = rounds };
		if (pthread_create(&shares[i].thread, NULL, read_share, &shares[i]) != 0)
			errx(1, "cannot start a thread");
	}
	for (size_t i = 0; i < threads; i++)
		pthread_join(shares[i].thread, NULL);
	printf("%zu %.9f\n", count * rounds, (double)(clock_monotonic() - start) / SECOND);
	return 0;
}
