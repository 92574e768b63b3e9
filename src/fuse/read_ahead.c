/*
 * The kernel's read-ahead. A long one makes hits quicker, since they take fewer requests. But in a
 * large file that is not cached, every page that the kernel asks for in vain crosses the link.
 *
 * The length is a setting of the whole mount, which each file takes over as its open returns. So it
 * is set before each reply to an open. If two opens overlap, one may get the other's length.
 */
#include "private.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <larder/base/mounts.h>

#define LONG_KIB  "1024"
#define SHORT_KIB "128" /* the kernel's default */

static bool write_setting(dev_t device, bool is_short)
{
	const char *text = is_short ? SHORT_KIB : LONG_KIB;
	char path[64];

	(void)snprintf(path, sizeof(path), "/sys/class/bdi/%u:%u/read_ahead_kb", major(device),
		       minor(device));

	int fd = open(path, O_WRONLY | O_CLOEXEC);

	if (fd < 0)
		return false;

	bool written = write(fd, text, strlen(text)) > 0;

	close(fd);
	return written;
}

/* INIT can only lower the read-ahead, and only root may raise it. Other users get the default. */
void read_ahead_start(struct read_ahead *read_ahead, const char *mountpoint)
{
	struct mount_info mount;

	if (mounts_find(mountpoint, &mount) == 0 && write_setting(mount.device, false))
		read_ahead->device = mount.device;
}

void read_ahead_choose(struct read_ahead *read_ahead, const struct opening *opening)
{
	bool is_short = !opening->hit && opening->size > COPY_MEDIUM_FILE;

	/* Either length does for a small file, so that those cost no change of the setting. */
	if (!read_ahead->device || opening->size <= COPY_SMALL_FILE ||
	    read_ahead->is_short == is_short)
		return;
	read_ahead->is_short = is_short;
	/* The thread that writes last must leave the setting as `is_short` says. */
	do {
		is_short = read_ahead->is_short;
		write_setting(read_ahead->device, is_short);
	} while (is_short != read_ahead->is_short);
}
