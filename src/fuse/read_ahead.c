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
#include <sys/sysmacros.h>
#include <unistd.h>

#include <larder/base/mounts.h>

/* In KiB. The longest keeps two requests under way, so that the disk works while one is copied. */
#define SHORT	128 /* the kernel's default */
#define LONG	1024
#define LONGEST 2048

static bool write_setting(dev_t device, unsigned length)
{
	char path[64];

	(void)snprintf(path, sizeof(path), "/sys/class/bdi/%u:%u/read_ahead_kb", major(device),
		       minor(device));

	int fd = open(path, O_WRONLY | O_CLOEXEC);

	if (fd < 0)
		return false;

	bool written = dprintf(fd, "%u", length) > 0;

	close(fd);
	return written;
}

/* INIT can only lower the read-ahead, and only root may raise it. Other users get the default. */
void read_ahead_start(struct read_ahead *read_ahead, const char *mountpoint)
{
	struct mount_info mount;

	read_ahead->length = LONG;
	if (mounts_find(mountpoint, &mount) == 0 && write_setting(mount.device, LONG))
		read_ahead->device = mount.device;
}

void read_ahead_choose(struct read_ahead *read_ahead, const struct opening *opening)
{
	unsigned length = LONG;

	if (opening->size > COPY_MEDIUM_FILE)
		length = opening->hit ? LONGEST : SHORT;
	/* Any length does for a small file, so that those cost no change of the setting. */
	if (!read_ahead->device || opening->size <= COPY_SMALL_FILE || read_ahead->length == length)
		return;
	read_ahead->length = length;
	/* The thread that writes last must leave the setting as `length` says. */
	do {
		length = read_ahead->length;
		write_setting(read_ahead->device, length);
	} while (length != read_ahead->length);
}
