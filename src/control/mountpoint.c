#include <larder/control/mountpoint.h>

#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include <larder/control/probe.h>

#include "finder.h"

#define UNMOUNT_TIMEOUT (30 * SECOND)

static int find(const char *path, char resolved[PATH_MAX], struct mount_info *mount,
		struct problem *problem)
{
	int error = probe_resolve(resolved, path);

	if (error)
		return problem_set(problem, error, "cannot resolve %s: %s", path, strerror(-error));
	error = mounts_find(resolved, mount);
	if (error)
		return problem_set(problem, error, "cannot find %s in /proc/self/mountinfo: %s",
				   path, strerror(-error));
	if (strcmp(mount->type, MOUNTPOINT_TYPE) != 0)
		return problem_set(problem, -ENOENT,
				   "%s is not a larder mount; 'findmnt -t " MOUNTPOINT_TYPE
				   "' lists those",
				   path);
	return 0;
}

int mountpoint_find_enclosing(const char *path, struct mount_info *mount, struct problem *problem)
{
	char resolved[PATH_MAX];

	return find(path, resolved, mount, problem);
}

int mountpoint_find(const char *path, struct mount_info *mount, struct problem *problem)
{
	char resolved[PATH_MAX];
	int error = find(path, resolved, mount, problem);

	if (!error && strcmp(mount->point, resolved) != 0)
		return problem_set(problem, -ENOENT,
				   "%s is not a larder mountpoint; it lies inside the one at %s",
				   path, mount->point);
	return error;
}

bool mountpoint_is_mounted(const struct mount_info *mount)
{
	struct mount_info now;

	return mounts_find(mount->point, &now) == 0 && now.id == mount->id &&
	       now.device == mount->device;
}

uid_t mountpoint_owner(const struct mount_info *mount)
{
	const char *value = mounts_option(mount->super_options, "user_id");

	return value ? (uid_t)strtoul(value, NULL, 10) : 0;
}

/* The kernel never answers statfs() from a cache. */
static int ask_daemon(const char *path, void *data, size_t size)
{
	struct statfs space;

	return statfs(path, &space) == 0 ? 0 : -errno;
}

/* Whether a killed daemon still has the FUSE device open, so that requests hang rather than fail.
 */
static bool daemon_lingers(const struct mount_info *mount)
{
	int connection;
	pid_t daemon;
	int error = finder_connect(mount, &connection, &daemon);

	if (!error)
		close(connection);
	return error == -EOWNERDEAD;
}

bool mountpoint_is_dead(const struct mount_info *mount)
{
	/* The socket may be an earlier mount's, with a new daemon just starting, so still ask. */
	int64_t patience = daemon_lingers(mount) ? SECOND : PROBE_TIMEOUT;
	int error = probe_run(ask_daemon, mount->point, NULL, 0, patience);

	return error == -ENOTCONN || error == -ECONNABORTED ||
	       (error == -ETIMEDOUT && daemon_lingers(mount));
}

/* Fails the requests that wait for the daemon. The mount's owner may, where fusectl is mounted. */
static void abort_connection(const struct mount_info *mount)
{
	char path[64];

	(void)snprintf(path, sizeof(path), "/sys/fs/fuse/connections/%u/abort",
		       minor(mount->device));

	int fd = open(path, O_WRONLY | O_CLOEXEC);

	if (fd < 0)
		return;
	(void)!write(fd, "1", 1);
	close(fd);
}

struct unmounting {
	bool lazy;
	bool force;	     /* root's way to abort the connection, which needs no fusectl */
	char complaint[512]; /* from fusermount3 */
};

static int spawn_fusermount(const char *path, bool lazy, int output, pid_t *child)
{
	char *arguments[] = { "fusermount3", lazy ? "-uz" : "-u", "--", (char *)path, NULL };
	posix_spawn_file_actions_t actions;
	int error = posix_spawn_file_actions_init(&actions);

	if (error)
		return -error;
	error = posix_spawn_file_actions_adddup2(&actions, output, STDERR_FILENO);
	if (!error)
		error = posix_spawnp(child, arguments[0], &actions, NULL, arguments, environ);
	posix_spawn_file_actions_destroy(&actions);
	return -error;
}

static int run_fusermount(const char *path, struct unmounting *job)
{
	int ends[2], status, error;
	size_t used = 0;
	ssize_t count;
	pid_t child = -1;

	if (pipe(ends) != 0)
		return -errno;
	error = spawn_fusermount(path, job->lazy, ends[1], &child);
	close(ends[1]);
	while ((count = read(ends[0], job->complaint + used, sizeof(job->complaint) - 1 - used)) >
	       0)
		used += (size_t)count;
	close(ends[0]);
	job->complaint[strcspn(job->complaint, "\n")] = '\0';
	if (error) {
		strcpy(job->complaint, "cannot run fusermount3; install the fuse3 package");
		return error;
	}
	if (waitpid(child, &status, 0) == child ? status == 0 : used == 0)
		return 0;
	return strstr(job->complaint, strerror(EBUSY)) ? -EBUSY : -EPERM;
}

/* Has a process that nobody waits for make the last close of `fd`. */
static void close_elsewhere(int fd)
{
	int ends[2];
	char byte;

	if (pipe(ends) == 0 && fork() == 0) {
		close(STDIN_FILENO);
		close(ends[1]);
		_exit(read(ends[0], &byte, 1) < 0);
	}
	close(fd);
}

/*
 * In a probe's process. Whoever lets go of a mount last must free all that the kernel has kept of
 * it, which takes seconds for each million files.
 */
static int unmount_path(const char *path, void *data, size_t size)
{
	struct unmounting *job = data;
	int held = job->lazy ? open(path, O_PATH | O_NOFOLLOW | O_CLOEXEC) : -1;
	int flags = UMOUNT_NOFOLLOW | (job->lazy ? MNT_DETACH : 0) | (job->force ? MNT_FORCE : 0);
	int error = umount2(path, flags) == 0 ? 0 : -errno;

	if (error == -EPERM)
		error = run_fusermount(path, job);
	if (held >= 0)
		close_elsewhere(held);
	return error;
}

int mountpoint_unmount(const struct mount_info *mount, bool lazy, struct problem *problem)
{
	struct unmounting job = { .lazy = lazy, .force = lazy && daemon_lingers(mount) };
	struct mount_info now;
	int error;

	/* If it went meanwhile, its path may lead to the backing mount, which must stay. */
	if (mounts_find(mount->point, &now) == 0 && now.id != mount->id)
		return 0;
	if (job.force)
		abort_connection(mount);
	error = probe_run(unmount_path, mount->point, &job, sizeof(job), UNMOUNT_TIMEOUT);
	if (error == -EBUSY)
		return problem_set(problem, error,
				   "%s is busy, and stays mounted; close its files and leave its "
				   "directories ('fuser -vm' on it shows who is there)",
				   mount->point);
	if (error)
		return problem_set(problem, error, "cannot unmount %s: %s", mount->point,
				   *job.complaint ? job.complaint : strerror(-error));
	return 0;
}
