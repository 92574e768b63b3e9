/*
 * Calls that the kernel can answer from its caches of a local disk. The kernel refuses each of them
 * rather than wait, so the caller makes it itself, and saves two wake-ups that cost more than it.
 */
#include "private.h"

#include <fcntl.h>
#include <linux/openat2.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Before Linux 5.12 this fails, and every call goes to a worker. */
static int open_cached(int directory, const char *path, int flags, uint64_t resolve)
{
	struct open_how how = { .flags = flags | O_CLOEXEC, .resolve = resolve | RESOLVE_CACHED };
	long fd = syscall(SYS_openat2, directory, path, &how, sizeof(how));

	return fd < 0 ? -EAGAIN : (int)fd;
}

/* What is mounted inside BACKING, or in its place, may hang. */
int nowait_open(struct backing *backing, const char *path, int flags)
{
	bool covered = backing->covered_root >= 0;
	int root = covered ? backing->covered_root
			   : open_cached(AT_FDCWD, backing->path, O_PATH | O_DIRECTORY, 0);
	int fd = -EAGAIN;

	if (root >= 0 && (covered || health_is_known_mount(backing, root)))
		fd = open_cached(root, path, flags | O_NOFOLLOW,
				 RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS | RESOLVE_NO_XDEV);
	if (root >= 0 && !covered)
		close(root);
	return fd;
}

/* The last close of a removed file frees its blocks, which can take long. */
bool nowait_may_close(const struct backing_file *file)
{
	struct stat attributes;

	return file->opened_nowait && fstat(file->fd, &attributes) == 0 && attributes.st_nlink;
}
