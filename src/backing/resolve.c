/*
 * From paths to descriptors. A path is walked one name at a time and no symlink is followed, so
 * nothing leads outside BACKING, and no path is too long.
 */
#include "private.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

/* Whatever is wrong with BACKING itself must never read as a verdict on a file in it. */
static int open_root(struct backing *backing)
{
	int root = health_open_root(backing);

	if (root >= 0 || root == -EMFILE || root == -ENFILE || root == -ENOMEM ||
	    health_is_outage(root))
		return root;
	/* One user who may not reach BACKING is no outage. */
	return root == -EACCES && user_is_assumed() ? root : -EHOSTDOWN;
}

static int open_child(int directory, const char *name, size_t length)
{
	char terminated[PATH_MAX];

	if (length >= sizeof(terminated))
		return -ENAMETOOLONG;
	memcpy(terminated, name, length);
	terminated[length] = '\0';
	return errno_result(
		openat(directory, terminated, O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));
}

int resolve_parent(struct backing *backing, const char *path, const char **name)
{
	int directory = open_root(backing);
	const char *slash;

	while (directory >= 0 && (slash = strchr(path, '/'))) {
		int child = open_child(directory, path, slash - path);

		close(directory);
		directory = child;
		path = slash + 1;
	}
	*name = *path ? path : ".";
	return directory;
}

int resolve_path(struct backing *backing, const char *path, int flags)
{
	const char *name;
	int directory = resolve_parent(backing, path, &name);

	if (directory < 0)
		return directory;

	int fd = errno_result(openat(directory, name, flags | O_NOFOLLOW | O_CLOEXEC));

	close(directory);
	return fd;
}

int resolve_target(const struct call *call, struct resolved *target)
{
	target->borrowed = call->file;
	target->fd = call->file ? call->file->fd : resolve_path(call->backing, call->path, O_PATH);
	if (target->fd < 0)
		return target->fd;
	(void)snprintf(target->path, sizeof(target->path), "/proc/self/fd/%d", target->fd);
	return 0;
}

void resolved_finish(struct resolved *target)
{
	if (!target->borrowed)
		close(target->fd);
}
