/* Opening, flushing and closing files. */
#include "private.h"

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include <larder/backing/inherit.h>
#include <larder/base/wait.h>

static __thread bool nonblocking;

void backing_set_nonblocking(bool wanted)
{
	nonblocking = wanted;
}

/* Takes `fd`. */
static struct backing_file *file_new(struct backing *backing, int fd, int flags)
{
	struct backing_file *file = malloc(sizeof(*file));

	if (!file) {
		close(fd);
		return NULL;
	}
	*file = (struct backing_file){ .backing = backing,
				       .references = 1,
				       .fd = fd,
				       .other_mode_fd = -1,
				       .truncation.changed = PTHREAD_COND_INITIALIZER,
				       .appends = flags & O_APPEND,
				       .mount_number = backing->mount_number,
				       .writable = (flags & O_ACCMODE) != O_RDONLY };
	buffers_note_open(backing);
	downloads_init(&file->downloads, fd);
	backing_get(backing);
	return file;
}

struct backing_file *backing_file_adopt(struct backing *backing, int fd, uint64_t size,
					const struct backing_user *opener)
{
	struct backing_file *file = file_new(backing, fd, fcntl(fd, F_GETFL));

	if (!file)
		return NULL;
	file->opener = *opener;
	file->truncation.largest_size = size;
	return file;
}

int backing_file_number(const struct backing_file *file)
{
	return file->fd;
}

/* Takes `fd`. O_NONBLOCK kept a FIFO put in the file's place from hanging the open. */
static int adopt_descriptor(struct call *call, int fd, int stat_flags)
{
	struct backing_file *file = file_new(call->backing, fd, call->flags);

	if (!file)
		return -ENOMEM;
	if (user_is_assumed())
		file->opener = call->user;
	call->opened = file;

	int error = attributes_read(call->backing, fd, "", stat_flags, &call->attributes);

	file->truncation.largest_size = call->attributes.st_size;
	return error || S_ISREG(call->attributes.st_mode) ? error : -ESTALE;
}

/* Waits for a lease to be broken. That takes an open without O_NONBLOCK, so never one of a FIFO. */
static int open_blocking(const struct call *call, int flags)
{
	struct resolved target;
	struct stat attributes;
	int result = resolve_target(call, &target);

	if (result)
		return result;
	result = attributes_read(call->backing, target.fd, "", 0, &attributes);
	if (!result && !S_ISREG(attributes.st_mode))
		result = -ESTALE;
	if (!result)
		result = errno_result(open(target.path, (flags & ~O_NONBLOCK) | O_CLOEXEC));
	resolved_finish(&target);
	return result;
}

static int open_target(const struct call *call, int flags)
{
	struct resolved target;

	if (call->may_run_long)
		return open_blocking(call, flags);
	if (!call->file)
		return resolve_path(call->backing, call->path, flags);

	int error = resolve_target(call, &target);

	return error ? error : errno_result(open(target.path, flags | O_CLOEXEC));
}

/*
 * Parallel buffered reads each start their own read-ahead, which fetches much of a file twice and
 * keeps a second copy in RAM. O_DIRECT does neither, but not every filesystem takes it.
 */
static ssize_t run_open(struct call *call)
{
	bool direct = (call->flags & O_ACCMODE) == O_RDONLY;
	int flags = call->flags | O_NONBLOCK | O_NOCTTY;
	int64_t start = clock_monotonic();
	int fd = direct ? open_target(call, flags | O_DIRECT) : -EINVAL;

	if (fd == -EINVAL)
		fd = open_target(call, flags);
	if (fd == -ELOOP || fd == -EISDIR || fd == -ENXIO)
		return -ESTALE;
	if (fd < 0)
		return fd;
	if (!call->may_run_long)
		transfer_note_open(call->backing, clock_monotonic() - start);
	if (call->path && direct)
		canary_note(call->backing, "", call->path);
	else if (call->path)
		canary_forget(call->backing, call->path);
	return adopt_descriptor(call, fd, AT_STATX_FORCE_SYNC);
}

static ssize_t run_open_nowait(struct call *call)
{
	int64_t start = clock_monotonic();
	int fd = nowait_open(call->backing, call->path, call->flags | O_NONBLOCK | O_NOCTTY);

	if (fd < 0)
		return fd;
	transfer_note_open(call->backing, clock_monotonic() - start);

	int error = adopt_descriptor(call, fd, 0);

	if (!error && call->attributes.st_size <= (off_t)BACKING_UNSPLIT_READ)
		call->opened->opened_nowait = true;
	else if (!error)
		(void)fcntl(fd, F_SETFL, O_DIRECT);
	return error;
}

static int finish_open(struct call *call, struct backing_file **file, struct stat *attributes)
{
	int error = call ? (int)call_run(call) : -ENOMEM;

	if (!error) {
		*attributes = call->attributes;
		*file = call->opened;
		call->opened = NULL;
	}
	call_put(call);
	return error;
}

int backing_open(struct backing *backing, const struct backing_target *target, int flags,
		 struct backing_file **file, struct stat *attributes)
{
	struct call *call = call_create_for_user(backing, target, run_open);

	if (call)
		call->flags = flags;
	if (call && call->path && (flags & O_ACCMODE) == O_RDONLY)
		call->run_nowait = run_open_nowait;
	/* A close can be what ends an upload, which must not land on top of the next one. */
	if ((flags & O_ACCMODE) != O_RDONLY && backing_reads_in_order(backing))
		backing_await_closes(backing);

	int error = finish_open(call, file, attributes);

	if (error != -EWOULDBLOCK || nonblocking)
		return error;
	/* Another process has a lease on the file, and may take long to give it up. */
	call = call_create_for_user(backing, target, run_open);
	if (call) {
		call->flags = flags;
		call->may_run_long = true;
	}
	return finish_open(call, file, attributes);
}

static ssize_t run_open_new(struct call *call)
{
	const char *name;
	mode_t mode;
	int directory = resolve_parent(call->backing, call->path, &name);

	if (directory < 0)
		return directory;

	int result = owner_assume(&call->creation, &mode);

	if (!result)
		result = call_commit(call);
	if (!result)
		result = errno_result(openat(directory, name,
					     call->flags | O_CREAT | O_EXCL | O_CLOEXEC,
					     mode & ALLPERMS));
	owner_resume();
	close(directory);
	if (result < 0)
		return result;
	/* The file exists now, so a failure to stat it must not look like a failed create. */
	return adopt_descriptor(call, result, 0) < 0 ? -EIO : 0;
}

int backing_open_new(struct backing *backing, const char *path, int flags,
		     const struct backing_creation *what, struct backing_file **file,
		     struct stat *attributes)
{
	struct call *call =
		call_create(backing, &(struct backing_target){ .path = path }, run_open_new);

	if (call) {
		call->flags = flags;
		call->creation = *what;
	}
	return finish_open(call, file, attributes);
}

struct backing_file *backing_file_get(struct backing_file *file)
{
	assert(file->references > 0);
	file->references++;
	return file;
}

void backing_file_detach(struct backing_file *file)
{
	file->detached = true;
}

bool backing_file_is_orphaned(const struct backing_file *file)
{
	return file->mount_number != file->backing->mount_number;
}

void files_free(struct backing_file *file)
{
	close(file->fd);
	if (file->other_mode_fd >= 0)
		close(file->other_mode_fd);
	downloads_close(file);
	buffers_note_close(file->backing);
	free(file);
}

void backing_file_put(struct backing_file *file)
{
	if (!file || --file->references)
		return;

	struct backing *backing = file->backing;

	if (nowait_may_close(file)) {
		files_free(file);
		backing_put(backing);
		return;
	}
	lock_acquire(&backing->lock);
	list_append(&backing->closes, &file->link);
	backing->closing++;
	pool_wake(&backing->workers);
	lock_release(&backing->lock);
}

static ssize_t run_close(struct call *call)
{
	close(call->file->fd);
	call->file->fd = -1;
	return 0;
}

void backing_file_close(struct backing_file *file)
{
	if (!file)
		return;
	assert(!file->writable);
	call_finish(
		call_create(file->backing, &(struct backing_target){ .file = file }, run_close));
	backing_file_put(file);
}

void backing_await_closes(struct backing *backing)
{
	assert_may_block();
	lock_acquire(&backing->lock);
	int64_t deadline = clock_monotonic() + health_short_wait(backing);

	while (backing->closing && !backing->down &&
	       wait_until(&backing->changed, &backing->lock, deadline) == 0)
		continue;
	lock_release(&backing->lock);
}

/* sshfs and NFS send writes lazily, and report their errors when any descriptor is closed. */
int files_flush_descriptor(int fd)
{
	int duplicate = errno_result(fcntl(fd, F_DUPFD_CLOEXEC, 0));

	return duplicate < 0 ? duplicate : errno_result(close(duplicate));
}

static ssize_t run_flush(struct call *call)
{
	struct backing_file *file = call->file;
	int other_error = file->other_mode_fd < 0 ? 0 : files_flush_descriptor(file->other_mode_fd);

	file->unacknowledged = 0;

	int error = files_flush_descriptor(file->fd) ?: other_error;

	if (!error && call->backing->smb)
		smb_renew_handle(file);
	return error;
}

int backing_flush(struct backing_file *file)
{
	struct call *call =
		call_create(file->backing, &(struct backing_target){ .file = file }, run_flush);

	if (call)
		call->may_run_long = true;
	return call_finish(call);
}

static ssize_t run_sync(struct call *call)
{
	int fd = call->file ? call->file->fd
			    : resolve_path(call->backing, call->path, O_RDONLY | O_NONBLOCK);

	if (fd == -EWOULDBLOCK)
		fd = open_blocking(call, O_RDONLY);
	if (fd < 0)
		return fd;

	int other_fd = call->file ? call->file->other_mode_fd : -1;
	int error = other_fd < 0 ? 0 : files_flush_descriptor(other_fd);

	if (!error)
		error = errno_result(call->flags ? fdatasync(fd) : fsync(fd));
	if (!call->file)
		close(fd);
	return error;
}

int backing_sync(struct backing *backing, const struct backing_target *target, bool data_only)
{
	struct call *call = call_create(backing, target, run_sync);

	if (call) {
		call->flags = data_only;
		call->may_run_long = true;
	}
	return call_finish(call);
}
