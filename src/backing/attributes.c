/* Reading and setting attributes. */
#include "private.h"

#include <fcntl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <larder/base/version.h>

static struct timespec to_timespec(struct statx_timestamp time)
{
	return (struct timespec){ .tv_sec = time.tv_sec, .tv_nsec = time.tv_nsec };
}

/* Mounts and subvolumes inside BACKING number their inodes each for itself. */
static uint64_t unique_inode(struct backing *backing, const struct statx *found)
{
	dev_t device = makedev(found->stx_dev_major, found->stx_dev_minor);

	lock_acquire(&backing->lock);
	bool nested = device != backing->mount.device;
	lock_release(&backing->lock);
	return nested ? found->stx_ino ^ (device * 0x9e3779b97f4a7c15ULL) : found->stx_ino;
}

/* A mountpoint is not opened, because what is mounted there may hang. */
static bool may_fold_case(const struct backing *backing, const struct statx *found,
			  const char *name)
{
	return backing->may_fold_case && S_ISDIR(found->stx_mode) &&
	       (!*name ||
		!(found->stx_attributes & (STATX_ATTR_MOUNT_ROOT | STATX_ATTR_AUTOMOUNT)));
}

int attributes_read(struct backing *backing, int directory, const char *name, int flags,
		    struct stat *attributes)
{
	struct statx found;

	flags |= AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT;
	if (statx(directory, name, flags, STATX_BASIC_STATS | (backing->smb ? STATX_BTIME : 0),
		  &found) < 0)
		return -errno;
	*attributes = (struct stat){
		.st_ino = unique_inode(backing, &found),
		.st_mode = found.stx_mode,
		.st_nlink = found.stx_nlink,
		.st_uid = found.stx_uid,
		.st_gid = found.stx_gid,
		.st_rdev = makedev(found.stx_rdev_major, found.stx_rdev_minor),
		.st_size = (off_t)found.stx_size,
		.st_blocks = (blkcnt_t)found.stx_blocks,
		.st_atim = to_timespec(found.stx_atime),
		.st_mtim = to_timespec(found.stx_mtime),
		.st_ctim = to_timespec(found.stx_ctime),
	};
	if (backing->smb && S_ISREG(found.stx_mode))
		identity_set(attributes, smb_identity(backing, &found));
	if (may_fold_case(backing, &found, name) && case_is_folded_in(directory, name))
		identity_set(attributes, IDENTITY_CASEFOLD);
	return 0;
}

static ssize_t run_stat(struct call *call)
{
	if (call->file)
		return attributes_read(call->backing, call->file->fd, "", AT_STATX_FORCE_SYNC,
				       &call->attributes);

	const char *name;
	int directory = resolve_parent(call->backing, call->path, &name);

	if (directory < 0)
		return directory;

	int error = attributes_read(call->backing, directory, name, 0, &call->attributes);

	close(directory);
	return error;
}

static ssize_t run_stat_nowait(struct call *call)
{
	int fd = nowait_open(call->backing, call->path, O_PATH);

	if (fd < 0)
		return fd;

	int error = attributes_read(call->backing, fd, "", 0, &call->attributes);

	close(fd);
	return error ? -EAGAIN : 0;
}

int backing_stat(struct backing *backing, const struct backing_target *target,
		 struct stat *attributes)
{
	struct call *call = call_create(backing, target, run_stat);

	if (!call)
		return -ENOMEM;
	if (call->path)
		call->run_nowait = run_stat_nowait;

	int error = (int)call_run(call);

	if (!error)
		*attributes = call->attributes;
	call_put(call);
	return error;
}

static ssize_t run_access(struct call *call)
{
	struct resolved target;
	int error = resolve_target(call, &target);

	if (error)
		return error;
	error = errno_result(access(target.path, call->flags));
	resolved_finish(&target);
	return error;
}

int backing_access(struct backing *backing, const struct backing_target *target, int mode)
{
	struct call *call = call_create(backing, target, run_access);

	if (call)
		call->flags = mode;
	return call_finish(call);
}

/*
 * Before a write by someone other than the owner, the kernel has us clear the set-id bits. A server
 * that refuses this to the user and to root alike clears them itself at that write.
 */
static int set_mode(const struct call *call, const struct resolved *target, mode_t mode)
{
	int error = errno_result(chmod(target->path, mode & ALLPERMS));
	struct stat old;

	if (error != -EPERM || !call->was_refused || fstat(target->fd, &old) < 0 ||
	    !S_ISREG(old.st_mode) || old.st_uid == call->user.uid)
		return error;

	mode_t changed = (old.st_mode ^ mode) & ALLPERMS;

	return changed & ~(old.st_mode & (S_ISUID | S_ISGID)) ? error : 0;
}

static int set_owner(const struct resolved *target, const struct stat *values, unsigned which)
{
	uid_t uid = which & BACKING_SET_UID ? values->st_uid : (uid_t)-1;
	gid_t gid = which & BACKING_SET_GID ? values->st_gid : (gid_t)-1;

	return errno_result(fchownat(target->fd, "", uid, gid, AT_EMPTY_PATH));
}

/*
 * rclone goes on showing the old size of a file that was emptied until the new upload begins. A
 * flush of a descriptor that has not been written begins the upload.
 */
static int show_as_emptied(struct backing *backing, int fd)
{
	struct stat found = { 0 };

	if (backing->traits.style == READS_BY_OFFSET ||
	    attributes_read(backing, fd, "", AT_STATX_FORCE_SYNC, &found) < 0 || !found.st_size)
		return 0;
	return files_flush_descriptor(fd);
}

/* A file that is open for writing can be truncated whatever its mode has become. */
static int set_size(const struct call *call, const struct resolved *target, off_t size)
{
	if (!call->file || !call->file->writable)
		return errno_result(truncate(target->path, size));

	int error = errno_result(ftruncate(target->fd, size));

	return error || size ? error : show_as_emptied(call->backing, target->fd);
}

static int set_times(const struct resolved *target, const struct stat *values, unsigned which)
{
	const struct timespec omit = { .tv_nsec = UTIME_OMIT };
	const struct timespec times[2] = { which & BACKING_SET_ATIME ? values->st_atim : omit,
					   which & BACKING_SET_MTIME ? values->st_mtim : omit };

	return errno_result(utimensat(AT_FDCWD, target->path, times, 0));
}

static int set_each(struct call *call, const struct resolved *target)
{
	const struct stat *values = &call->attributes;
	unsigned which = call->flags;
	int error = call_commit(call);

	if (!error && (which & BACKING_SET_MODE))
		error = set_mode(call, target, values->st_mode);
	/* chown(-1, -1) sets nothing, yet it moves the ctime and clears set-id bits. */
	if (!error && (!which || (which & (BACKING_SET_UID | BACKING_SET_GID))))
		error = set_owner(target, values, which);
	if (!error && (which & BACKING_SET_SIZE))
		error = set_size(call, target, values->st_size);
	if (!error && (which & (BACKING_SET_ATIME | BACKING_SET_MTIME))) {
		error = set_times(target, values, which);
		/* -EOPNOTSUPP would tell the caller that the file still has its old size. */
		if ((which & BACKING_SET_SIZE) && errors_translate(call, error) == -EOPNOTSUPP)
			error = -EIO;
	}
	return error;
}

static ssize_t run_setattr(struct call *call)
{
	struct resolved target;
	int error = resolve_target(call, &target);

	if (error)
		return error;
	error = set_each(call, &target);
	resolved_finish(&target);
	return error;
}

int backing_setattr(struct backing *backing, const struct backing_target *target,
		    const struct stat *values, unsigned which)
{
	struct call *call = call_create_for_user(backing, target, run_setattr);

	if (call) {
		call->attributes = *values;
		call->flags = (int)which;
		call->may_run_long = true; /* NFS first sends what has been written */
	}
	return call_finish(call);
}
