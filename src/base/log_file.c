/*
 * Writers take no lock, since a write can block. So the file keeps one descriptor number for good,
 * and a new file takes the place of the old one by dup3().
 */
#include "log_file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>
#include <larder/base/util.h>

#define ROTATION_SIZE (16 * MIB)

static struct {
	atomic_int fd; /* -1 until there has been a file */
	atomic_bool in_use;
	atomic_bool changing; /* the thread that set this may use `path`, and change `fd` */
	char path[PATH_MAX];
} file = { .fd = -1 };

/* O_NONBLOCK keeps a pipe that nobody reads from stopping the daemon. */
static int reopen(const char *path)
{
	int fd =
		open(path, O_WRONLY | O_APPEND | O_CREAT | O_NONBLOCK | O_NOCTTY | O_CLOEXEC, 0600);

	if (fd < 0)
		return -errno;
	if (file.fd < 0) {
		file.fd = fd;
		return 0;
	}

	int error = dup3(fd, file.fd, O_CLOEXEC) < 0 ? -errno : 0;

	close(fd);
	return error;
}

int log_use_file(const char *path)
{
	while (atomic_exchange(&file.changing, true))
		sched_yield();

	int error = *path ? reopen(path) : 0;

	if (!error) {
		(void)snprintf(file.path, sizeof(file.path), "%s", path);
		file.in_use = *path;
	}
	file.changing = false;
	return error;
}

static bool is_full(struct stat *status)
{
	return fstat(file.fd, status) == 0 && S_ISREG(status->st_mode) &&
	       (uint64_t)status->st_size >= ROTATION_SIZE;
}

/*
 * Another mount or logrotate may have renamed the file already. A file that cannot be replaced is
 * emptied instead.
 */
static void rotate(void)
{
	char older[PATH_MAX + sizeof(".1")];
	struct stat ours, named;

	if (!is_full(&ours))
		return;
	(void)snprintf(older, sizeof(older), "%s.1", file.path);
	if (lstat(file.path, &named) == 0 && named.st_dev == ours.st_dev &&
	    named.st_ino == ours.st_ino)
		(void)rename(file.path, older);
	if (reopen(file.path) < 0 || is_full(&ours))
		(void)!ftruncate(file.fd, 0);
}

/* The time is in UTC, so that the lines of several machines can be merged. */
static size_t write_heading(char *heading, size_t size, const char *level)
{
	int64_t now = clock_wall();
	struct tm fields = { 0 };

	gmtime_r(&(time_t){ now / SECOND }, &fields);

	size_t length = strftime(heading, size, "%FT%T", &fields);

	return length + snprintf(heading + length, size - length,
				 ".%03dZ larder[%d]: %s: ", (int)(now % SECOND / MILLISECOND),
				 getpid(), level);
}

bool log_file_write(const char *level, const char *text)
{
	char heading[96];
	struct stat status;

	if (!file.in_use)
		return false;
	if (is_full(&status) && !atomic_exchange(&file.changing, true)) {
		rotate();
		file.changing = false;
	}

	const struct iovec parts[] = {
		{ heading, write_heading(heading, sizeof(heading), level) },
		{ (void *)text, strlen(text) },
		{ "\n", 1 },
	};

	return writev(file.fd, parts, ARRAY_SIZE(parts)) >= 0;
}
