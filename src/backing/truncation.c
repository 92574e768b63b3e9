/*
 * Reading a file on a FUSE mount while another machine truncates it. The kernel goes on with a
 * direct read that came short through its page cache. Of several short reads at once it takes only
 * one for the end of the file, and fills the others with zeros. So once the file has shrunk, a read
 * that ends in a zero is made again, alone and in single requests.
 */
#include "private.h"

#include <fcntl.h>

/* The kernel's own idea of the size, which costs no request. A short read lowers it. */
static bool has_shrunk(struct backing_file *file)
{
	struct statx found;

	if (statx(file->fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_SIZE, &found) == 0) {
		if (found.stx_size < file->truncation.largest_size)
			file->truncation.has_shrunk = true;
		else
			file->truncation.largest_size = found.stx_size;
	}
	return file->truncation.has_shrunk;
}

static void begin_read(struct backing_file *file, bool alone)
{
	struct truncation *truncation = &file->truncation;
	struct lock *lock = &file->backing->lock;

	lock_acquire(lock);
	while (truncation->exclusive)
		lock_wait(&truncation->changed, lock);
	truncation->exclusive = alone;
	while (alone && truncation->readers)
		lock_wait(&truncation->changed, lock);
	truncation->readers++;
	lock_release(lock);
}

static void end_read(struct backing_file *file, bool alone)
{
	lock_acquire(&file->backing->lock);
	file->truncation.readers--;
	file->truncation.exclusive &= !alone;
	pthread_cond_broadcast(&file->truncation.changed);
	lock_release(&file->backing->lock);
}

ssize_t truncation_read(struct call *call, ssize_t (*read_all)(struct call *call, bool alone))
{
	struct backing_file *file = call->file;

	begin_read(file, false);
	ssize_t count = read_all(call, false);
	end_read(file, false);

	if (!has_shrunk(file) || count <= 0 || call->buffer[count - 1])
		return count;
	begin_read(file, true);
	posix_fadvise(file->fd, 0, 0, POSIX_FADV_RANDOM);
	posix_fadvise(file->fd, 0, 0, POSIX_FADV_DONTNEED);
	count = read_all(call, true);
	end_read(file, true);
	return count;
}
