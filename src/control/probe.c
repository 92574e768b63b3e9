#include <larder/control/probe.h>

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#include <larder/base/path.h>

#include "io.h"

#define SYMLINKS_MAX 40

/* The child may stay stuck for long, so it must hold nothing that anyone waits for. */
static _Noreturn void run_child(int fd, probe_fn *function, const char *path,
				const struct iovec answer[2])
{
	if (dup2(fd, STDIN_FILENO) < 0 || chdir("/") != 0)
		_exit(1);
	closefrom(STDOUT_FILENO);
	*(int *)answer[0].iov_base = function(path, answer[1].iov_base, answer[1].iov_len);
	_exit(writev(STDIN_FILENO, answer, 2) < 0);
}

static int collect(pid_t child, int fd, const struct iovec answer[2], int64_t timeout)
{
	int error = io_await(fd, clock_monotonic() + timeout);

	if (error) {
		kill(child, SIGKILL);
		return error;
	}
	if (readv(fd, answer, 2) <= 0)
		error = -EIO;
	waitpid(child, NULL, 0);
	return error;
}

int probe_run(probe_fn *function, const char *path, void *data, size_t size, int64_t timeout)
{
	int ends[2], result = 0, error;
	struct iovec answer[2] = { { &result, sizeof(result) }, { data, size } };
	pid_t child;

	if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) != 0)
		return -errno;
	child = fork();
	if (child == 0)
		run_child(ends[1], function, path, answer);
	error = child < 0 ? -errno : 0;
	close(ends[1]);
	if (!error)
		error = collect(child, ends[0], answer, timeout);
	close(ends[0]);
	return error ? error : result;
}

static int read_link(const char *path, void *data, size_t size)
{
	ssize_t length = readlink(path, data, size - 1);

	if (length < 0)
		return -errno;
	((char *)data)[length] = '\0';
	return 0;
}

struct walk {
	char done[PATH_MAX];
	char rest[PATH_MAX];
	unsigned symlinks;
	bool blind; /* no more names are looked at */
};

/* Moves the first name of `rest` into `name`. Returns false at the end. */
static bool take_name(struct walk *walk, char name[PATH_MAX])
{
	const char *start = walk->rest + strspn(walk->rest, "/");
	const char *end = strchrnul(start, '/');

	snprintf(name, PATH_MAX, "%.*s", (int)(end - start), start);
	end += strspn(end, "/");
	memmove(walk->rest, end, strlen(end) + 1);
	return *name;
}

static int follow(struct walk *walk, const char *target)
{
	char rest[PATH_MAX];
	int error = ++walk->symlinks > SYMLINKS_MAX ? -ELOOP : path_join(rest, target, walk->rest);

	if (error)
		return error;
	memcpy(walk->rest, rest, strlen(rest) + 1);
	if (*target == '/')
		walk->done[1] = '\0';
	return 0;
}

/* Unlike lstat(), readlink() of a mountpoint asks the mounted filesystem nothing. */
static int step(struct walk *walk, const char *name)
{
	char next[PATH_MAX], target[PATH_MAX] = "";
	int error = path_join(next, walk->done, name);

	if (error)
		return error;
	if (!walk->blind) {
		error = probe_run(read_link, next, target, sizeof(target), PROBE_TIMEOUT);
		if (!error)
			return follow(walk, target);
		walk->blind = error != -EINVAL;
	}
	memcpy(walk->done, next, strlen(next) + 1);
	return 0;
}

int probe_resolve(char resolved[PATH_MAX], const char *path)
{
	struct walk walk = { .done = "/" };
	char name[PATH_MAX];
	int error = path_absolute(walk.rest, path);

	while (!error && take_name(&walk, name)) {
		if (strcmp(name, "..") == 0)
			path_to_parent(walk.done);
		else if (strcmp(name, ".") != 0)
			error = step(&walk, name);
	}
	memcpy(resolved, walk.done, PATH_MAX);
	return error;
}

static int stat_directory(const char *path, void *data, size_t size)
{
	struct stat status;

	if (stat(path, &status) != 0)
		return -errno;
	return S_ISDIR(status.st_mode) ? 0 : -ENOTDIR;
}

int probe_directory(const char *path, int64_t timeout)
{
	return probe_run(stat_directory, path, NULL, 0, timeout);
}
