/*
 * Choosing the descriptor for a write. A client can turn O_APPEND on and off while a file is open,
 * and a shared mapping writes in place whatever the flag. But a FUSE filesystem such as sshfs tells
 * its server only at the open whether to append, so there the other mode needs its own descriptor.
 */
#include "private.h"

#include <fcntl.h>
#include <unistd.h>

static int read_size_and_mtime(int fd, int flags, struct statx *found)
{
	return errno_result(statx(fd, "", AT_EMPTY_PATH | flags, STATX_SIZE | STATX_MTIME, found));
}

/* Our own writes move the mtime, so after those only the size can tell. */
static bool is_same_file(const struct backing_file *file, const struct statx *before,
			 const struct statx *after)
{
	return before->stx_size == after->stx_size &&
	       (file->unacknowledged_since ||
		(before->stx_mtime.tv_sec == after->stx_mtime.tv_sec &&
		 before->stx_mtime.tv_nsec == after->stx_mtime.tv_nsec));
}

/* The filesystem opens by path, so -ESTALE unless the file there is as we last saw ours. */
static int open_again(struct call *call, int flags)
{
	struct statx before, after;
	struct resolved target;
	int fd = call->file->detached
			 ? -ESTALE
			 : read_size_and_mtime(call->file->fd, AT_STATX_DONT_SYNC, &before);

	if (!fd)
		fd = resolve_target(call, &target) ?: errno_result(open(target.path, flags));
	if (fd < 0)
		return fd;
	if (read_size_and_mtime(fd, AT_STATX_FORCE_SYNC, &after) == 0 &&
	    is_same_file(call->file, &before, &after))
		return fd;
	close(fd);
	backing_file_detach(call->file);
	return -ESTALE;
}

static int open_other_mode(struct call *call)
{
	struct backing_file *file = call->file;
	int fd = open_again(call, O_WRONLY | O_CLOEXEC | (file->appends ? 0 : O_APPEND));
	int other = -1;

	if (fd < 0 || atomic_compare_exchange_strong(&file->other_mode_fd, &other, fd))
		return fd;
	close(fd);
	return other;
}

int append_choose_descriptor(struct call *call, bool append)
{
	struct backing_file *file = call->file;

	if (append == file->appends)
		return file->fd;
	if (!call->backing->fuse) {
		/* Appends carry RWF_APPEND, so they need no flag on the descriptor. */
		int error = append ? 0 : errno_result(fcntl(file->fd, F_SETFL, 0));

		return error ?: file->fd;
	}

	int fd = file->other_mode_fd >= 0 ? file->other_mode_fd : open_other_mode(call);

	/* RWF_APPEND alone appends at the last known size, as the bare mount would. */
	return fd < 0 && append && !health_is_outage(fd) ? file->fd : fd;
}
