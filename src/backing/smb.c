/* What SMB needs beyond other mounts: it has no ctime of its own, and sets an mtime late. */
#include "private.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include <larder/base/mounts.h>
#include <larder/base/version.h>

#define OPTIONS_LIFE (10 * SECOND)

/* The client drops the option serverino by itself if the server's numbers turn out to collide. */
static bool has_server_inodes(struct backing *backing)
{
	int64_t now = clock_monotonic();
	int64_t checked = backing->smb_options_checked;
	struct mount_info mount;

	if ((!checked || now - checked > OPTIONS_LIFE) && mounts_find(backing->path, &mount) == 0) {
		backing->server_inodes = mounts_option(mount.super_options, "serverino");
		backing->smb_options_checked = now;
	}
	return backing->server_inodes;
}

static uint64_t nanoseconds(struct statx_timestamp time)
{
	return (uint64_t)time.tv_sec * SECOND + time.tv_nsec;
}

/*
 * Where Samba has recorded no birth time it reports the earliest of the other times, which a mere
 * read can move. A birth after the mtime is real, and is what a file has if it was given the mtime
 * of the one that it replaces.
 */
uint64_t smb_identity(struct backing *backing, const struct statx *found)
{
	uint64_t birth = found->stx_mask & STATX_BTIME ? nanoseconds(found->stx_btime) : 0;
	uint64_t identity = IDENTITY_KNOWN;

	if ((int64_t)birth > (int64_t)nanoseconds(found->stx_mtime))
		identity |= birth & IDENTITY_BIRTH;
	if (has_server_inodes(backing))
		identity |= IDENTITY_SERVER_INODE;
	return identity;
}

/*
 * Opens the file by its path, and returns a descriptor with a handle of its own. The client would
 * give the old handle to an open with the same flags.
 */
static int open_another_handle(const struct backing_file *file)
{
	int flags = errno_result(fcntl(file->fd, F_GETFL));
	char path[32];

	if (flags < 0)
		return flags;
	(void)snprintf(path, sizeof(path), "/proc/self/fd/%d", file->fd);
	return errno_result(open(path, ((flags ^ O_NONBLOCK) & ~O_NOFOLLOW) | O_CLOEXEC));
}

/*
 * The server sets a file's last mtime when the handle that wrote is closed, so a new handle takes
 * that one's place. The client puts off a close unless it has seen a lock request for the file.
 * After any failure here the mtime moves later, which costs a fetch and nothing else.
 */
void smb_renew_handle(const struct backing_file *file)
{
	struct flock no_lock = { .l_type = F_UNLCK };

	/* Only the server's inode number would show that the path leads to another file. */
	if (!has_server_inodes(file->backing) || fcntl(file->fd, F_OFD_SETLK, &no_lock) < 0)
		return;

	int renewed = open_another_handle(file);

	if (renewed < 0)
		return;
	(void)dup3(renewed, file->fd, O_CLOEXEC);
	close(renewed);
}

bool backing_may_hide_names(const struct backing *backing)
{
	return backing->smb;
}

/* The server refuses with EINVAL to put a second file under the lease key of the first. */
static ssize_t run_check_name(struct call *call)
{
	int fd = open_another_handle(call->file);

	if (fd >= 0)
		close(fd);
	return fd == -EINVAL || fd == -ESTALE;
}

bool backing_file_hides_name(struct backing_file *file)
{
	const struct backing_target target = { .file = file };

	return call_finish(call_create(file->backing, &target, run_check_name)) > 0;
}
