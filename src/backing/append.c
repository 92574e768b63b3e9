/*
 * Choosing the descriptor for a write. A client can turn O_APPEND on and off while a file is open,
 * and a shared mapping writes in place whatever the flag. But a FUSE filesystem such as sshfs tells
 * its server only at the open whether to append, so there the other mode needs its own descriptor.
 */
#include "private.h"

#include <fcntl.h>
#include <unistd.h>

static int open_other_mode(struct call *call)
{
	struct backing_file *file = call->file;
	struct resolved target;
	int flags = O_WRONLY | O_CLOEXEC | (file->appends ? 0 : O_APPEND);
	int fd = resolve_target(call, &target) ?: errno_result(open(target.path, flags));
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
