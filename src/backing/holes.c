/* Finding the holes of sparse files, and reading around them. */
#include "private.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/backing/holes.h>

#define STAT_BLOCK 512

uint64_t backing_hole_bytes(const struct backing *backing, const struct stat *attributes)
{
	uint64_t size = attributes->st_size;
	uint64_t blocks = attributes->st_blocks;

	if (blocks > size / STAT_BLOCK || !traits_may_find_holes(&backing->traits))
		return 0;
	return size - blocks * STAT_BLOCK;
}

/* Reads and writes name their offsets, so the descriptor's own is free to move. */
static int64_t seek(const struct call *call, uint64_t offset, int whence)
{
	off_t found = lseek(call->file->fd, (off_t)offset, whence);

	return found < 0 ? -errno : found;
}

/*
 * The file has fewer blocks than bytes. If it shows no hole, the mount probably knows none, and
 * only makes up its counts of blocks.
 */
static void test_mount(const struct call *call)
{
	struct backing *backing = call->backing;

	if (backing->remote && traits_hole_test_is_due(&backing->traits)) {
		int64_t hole = seek(call, 0, SEEK_HOLE);

		/* The end of the file counts as a hole too, but a search from there fails. */
		traits_note_hole_test(&backing->traits,
				      hole >= 0 && seek(call, hole, SEEK_HOLE) == hole);
	}
}

/* Running out of data is an answer too, which needs the attributes as much as any other. */
static ssize_t run_seek(struct call *call)
{
	test_mount(call);

	int64_t found = seek(call, call->offset, call->flags);

	if (found < 0 && found != -ENXIO)
		return found;
	call->found.start = found < 0 ? UINT64_MAX : (uint64_t)found;
	return attributes_read(call->backing, call->file->fd, "", AT_STATX_FORCE_SYNC,
			       &call->attributes);
}

int64_t backing_seek(struct backing_file *file, uint64_t offset, int whence, struct stat *after)
{
	struct call *call = transfer_create_call(file, offset, 0, run_seek);

	if (!call)
		return -ENOMEM;
	call->flags = whence;

	int64_t result = file->detached ? -ENOENT : call_run(call);

	if (!result) {
		*after = call->attributes;
		result = call->found.start == UINT64_MAX ? -ENXIO : (int64_t)call->found.start;
	}
	call_put(call);
	return result;
}

/* Any range may safely be taken for data, so what is remembered here cannot be out of date. */
static bool is_known_data(struct backing_file *file, struct byte_range range)
{
	lock_acquire(&file->backing->lock);
	bool known = file->data.start <= range.start && range.end <= file->data.end;
	lock_release(&file->backing->lock);
	return known;
}

/* Returns the offset of the next data, but at most `end`. */
static int64_t seek_data(const struct call *call, uint64_t offset, uint64_t end)
{
	int64_t found = seek(call, offset, SEEK_DATA);

	if (found >= 0 && (uint64_t)found < offset)
		return -EIO;
	return found == -ENXIO ? (int64_t)end : MIN(found, (int64_t)end);
}

/* Returns where the data that begins at `start` is followed by nothing but a hole up to `end`. */
static uint64_t find_end_of_data(const struct call *call, uint64_t start, uint64_t end)
{
	int64_t hole = seek(call, start, SEEK_HOLE);

	if (hole <= (int64_t)start)
		return end;
	lock_acquire(&call->backing->lock);
	call->file->data = (struct byte_range){ start, hole };
	lock_release(&call->backing->lock);
	return (uint64_t)hole < end && seek_data(call, hole, end) == (int64_t)end ? (uint64_t)hole
										  : end;
}

/* The end of a file that was truncated looks like a hole, so skipping one takes new attributes. */
static ssize_t run_find_data(struct call *call)
{
	uint64_t end = call->offset + call->count;

	test_mount(call);

	int64_t start = seek_data(call, call->offset, end);

	if (start < 0)
		return start;
	if ((uint64_t)start < end)
		call->found = (struct byte_range){ start - start % BACKING_ALIGNMENT,
						   find_end_of_data(call, start, end) };
	if (call->found.start == call->offset && call->found.end == end)
		return 0;
	return attributes_read(call->backing, call->file->fd, "", AT_STATX_FORCE_SYNC,
			       &call->attributes);
}

/* Makes `data`, which holds the bytes of `found`, into all of `range` as far as the file goes. */
static int add_holes(struct byte_range range, struct byte_range found, struct backing_data *data)
{
	uint64_t size = data->after.st_size;
	size_t count = MIN(range.end, size) - MIN(range.start, size);
	char *bytes = calloc(1, MAX(range.end - range.start, 1));

	if (bytes && data->count)
		memcpy(bytes + (found.start - range.start), data->bytes, data->count);
	free(data->bytes);
	*data = (struct backing_data){ bytes, count, data->after, .has_after = true,
				       .hole_bytes = count - MIN(count, data->count) };
	return bytes ? 0 : -ENOMEM;
}

/* Returns -ENODATA if the range is best read as any other. */
static int read_around_holes(struct backing_file *file, struct byte_range range, unsigned runs,
			     struct backing_data *data)
{
	struct call *call =
		transfer_create_call(file, range.start, range.end - range.start, run_find_data);

	if (!call)
		return -ENOMEM;

	int error = (int)call_run(call);
	struct byte_range found = error ? range : call->found;
	struct backing_data part = { .has_after = true };

	if (!error)
		part.after = call->attributes;
	call_put(call);
	if (error == -EINTR || error == -EHOSTDOWN)
		return error;
	if (found.start == range.start && found.end == range.end)
		return -ENODATA;
	if (found.end > found.start)
		error = backing_read(file, found.start, found.end - found.start, runs, &part);
	if (!error && (!part.has_after || part.count < found.end - found.start))
		error = -ENODATA;
	if (!error)
		error = add_holes(range, found, &part);
	if (error)
		free(part.bytes);
	else
		*data = part;
	return error;
}

int backing_read_sparse(struct backing_file *file, uint64_t offset, size_t count, unsigned runs,
			struct backing_data *data)
{
	struct byte_range range = { offset, offset + count };
	int error = file->detached || is_known_data(file, range)
			    ? -ENODATA
			    : read_around_holes(file, range, runs, data);

	return error == -ENODATA ? backing_read(file, offset, count, runs, data) : error;
}
