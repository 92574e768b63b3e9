/* Finding out whether the backing mount ignores letter case. */
#include "private.h"

#include <dirent.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <larder/backing/case.h>

/* Returns how many of the two names the directory lists. */
static int count_listed(struct call *call, int directory, const char *name, const char *other)
{
	int fd = errno_result(openat(directory, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC));

	if (fd < 0)
		return fd;

	DIR *stream = fdopendir(fd);
	int count = 0;
	int error = 0;

	if (!stream) {
		close(fd);
		return -ENOMEM;
	}
	while (!error && count < 2) {
		errno = 0;
		const struct dirent *found = readdir(stream);

		if (!found) {
			error = -errno;
			break;
		}
		count += strcmp(found->d_name, name) == 0 || strcmp(found->d_name, other) == 0;
		error = call_progress(call);
	}
	closedir(stream);
	return error ? error : count;
}

/* Where inode numbers are made up, or a file has links, only a listing tells one name from two. */
static int check_alias(struct call *call, int directory, const char *name)
{
	struct stat known;
	struct stat other;
	int other_error = attributes_read(call->backing, directory, call->text, 0, &other);
	int error = attributes_read(call->backing, directory, name, 0, &known);

	if (error)
		return error;
	if (other_error == -ENOENT || other_error == -ENAMETOOLONG)
		return BACKING_NOT_ALIAS;
	if (other_error)
		return other_error;
	if (known.st_ino == other.st_ino && (S_ISDIR(known.st_mode) || known.st_nlink == 1))
		return BACKING_ALIAS;
	if (call->backing->stable_inodes && known.st_ino != other.st_ino)
		return BACKING_NOT_ALIAS;

	int listed = count_listed(call, directory, name, call->text);

	if (listed < 0)
		return listed;
	return listed == 2 ? BACKING_NOT_ALIAS : BACKING_ALIAS;
}

static ssize_t run_check_alias(struct call *call)
{
	const char *name;
	int directory = resolve_parent(call->backing, call->path, &name);

	if (directory < 0)
		return directory;

	int result = check_alias(call, directory, name);

	close(directory);
	return result;
}

int backing_check_alias(struct backing *backing, const char *path, const char *other)
{
	struct call *call =
		call_create(backing, &(struct backing_target){ .path = path }, run_check_alias);

	if (!call || call_set_text(call, other) < 0) {
		call_put(call);
		return -ENOMEM;
	}
	call->may_run_long =
		true; /* sshfs reads a whole directory before it gives the first name */
	return call_finish(call);
}

bool case_is_folded_in(int parent, const char *name)
{
	int fd =
		openat(parent, *name ? name : ".", O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
	int flags = 0;

	if (fd < 0)
		return false;

	bool folded = ioctl(fd, FS_IOC_GETFLAGS, &flags) == 0 && (flags & FS_CASEFOLD_FL);

	close(fd);
	return folded;
}
