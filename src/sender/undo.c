/* Reading a file on the backing mount around an update: what it overwrites, and what it wrote. */
#include "send.h"

#include <fcntl.h>
#include <unistd.h>
#include <xxhash.h>

/* A kill can end a write at any multiple of this offset, and nowhere else. */
#define ATOMIC_WRITE (4 * KIB)

/* Gives the range at `*bytes`, within `data`. -ENODATA if the file is shorter. Without the lock. */
static int read_range(struct backing_file *file, struct range range, struct backing_data *data,
		      const char **bytes)
{
	uint64_t start = range.start - range.start % BACKING_ALIGNMENT;
	int error = backing_read(file, start, range.end - start, 1, data);

	if (error || data->count < range.end - start)
		return error ? error : -ENODATA;
	*bytes = data->bytes + (range.start - start);
	return 0;
}

/* Without the lock. */
static int save_range(struct backing_file *file, int fd, uint64_t start, uint64_t end)
{
	int error = 0;

	for (; !error && start < end; start += TRANSFER_PIECE) {
		const struct range piece = { start, MIN(start + TRANSFER_PIECE, end) };
		ssize_t count = (ssize_t)(piece.end - start);
		struct backing_data data = { 0 };
		const char *bytes = "";

		error = read_range(file, piece, &data, &bytes);
		if (!error && pwrite(fd, bytes, count, (off_t)start) != count)
			error = -ENOSPC;
		free(data.bytes);
	}
	return error;
}

/* Without the lock. */
static int save_ranges(const struct send *send, const char *path, uint64_t file_id)
{
	const struct writeback *writeback = send->writeback;
	const struct edits *edits = &send->edits;
	struct backing_file *file = NULL;
	struct stat unused;
	int fd = data_open(writeback, file_id, O_WRONLY | O_CREAT | O_EXCL);

	if (fd < 0)
		return fd;

	int error = backing_open(writeback->backing, &(struct backing_target){ .path = path },
				 O_RDONLY, &file, &unused);

	for (unsigned i = 0; i < edits->count && !error; i++)
		error = save_range(file, fd, edits->ranges[i].start,
				   MIN(edits->ranges[i].end, edits->cut));
	error = error ?: errno_result(fdatasync(fd)) ?: errno_result(fsync(writeback->fd));
	backing_file_put(file);
	close(fd);
	if (error)
		data_remove(writeback, file_id);
	return error;
}

uint64_t undo_save(struct send *send, const char *path, uint64_t size)
{
	const struct edits *edits = &send->edits;
	bool is_one_write = edits->count == 1 &&
			    edits->ranges[0].start / ATOMIC_WRITE ==
				    (edits->ranges[0].end - 1) / ATOMIC_WRITE &&
			    edits->cut == size && (uint64_t)send->attributes.st_size == size;

	if (!edits->count || edits->ranges[0].start >= edits->cut || is_one_write)
		return 0;

	uint64_t file_id = send->writeback->next_id++;

	return on_backing(send, save_ranges(send, path, file_id)) < 0 ? 0 : file_id;
}

/* Without the lock. */
static int check_pieces(const struct send *send, const char *path)
{
	struct backing_file *file = NULL;
	struct stat unused;
	int error = backing_open(send->writeback->backing, &(struct backing_target){ .path = path },
				 O_RDONLY, &file, &unused);

	for (size_t i = 0; i < send->piece_count && !error; i++) {
		const struct piece *piece = &send->pieces[i];
		struct backing_data data = { 0 };
		const char *bytes = "";

		error = read_range(file, piece->range, &data, &bytes);
		if (!error &&
		    XXH3_64bits(bytes, piece->range.end - piece->range.start) != piece->digest)
			error = -ENODATA;
		free(data.bytes);
	}
	backing_file_put(file);
	return error;
}

int undo_is_overtaken(struct send *send, const char *path, const struct stat *found)
{
	struct stat after;
	int error = on_backing(send, check_pieces(send, path));

	/* A file that may be written but not read cannot be checked. */
	if (error == -EACCES)
		return 0;
	error = error ?: compare_look(send, path, &after);
	if (error)
		return error == -ENODATA || is_absent(error) ? 1 : error;
	return after.st_size != found->st_size || !timespec_equal(after.st_mtim, found->st_mtim);
}
