/* Writing a snapshot's bytes and attributes to a file on the backing mount. */
#include "send.h"

#include <unistd.h>
#include <xxhash.h>

/* Bytes */

struct transfer {
	struct send *send;
	struct backing_file *file;
	char *buffer;
	uint64_t size; /* that the file on the backing mount has by now */
};

static int note_piece(struct send *send, const char *bytes, size_t count, uint64_t offset)
{
	struct piece *pieces = reallocarray(send->pieces, send->piece_count + 1, sizeof(*pieces));

	if (!pieces)
		return -ENOMEM;
	send->pieces = pieces;
	pieces[send->piece_count++] =
		(struct piece){ { offset, offset + count }, XXH3_64bits(bytes, count) };
	return 0;
}

/* Without the lock. */
static int write_piece(const struct transfer *transfer, size_t count, uint64_t offset)
{
	int error = data_read(transfer->send->fd, transfer->buffer, count, offset);

	if (!error && transfer->send->reads_back)
		error = note_piece(transfer->send, transfer->buffer, count, offset);
	for (size_t done = 0; !error && done < count;) {
		ssize_t written = backing_write(transfer->file, transfer->buffer + done,
						count - done, offset + done, false);

		error = written ? (int)MIN(written, 0) : -ENOSPC;
		done += MAX(written, 0);
	}
	return error;
}

static int write_range(struct transfer *transfer, uint64_t start, uint64_t end)
{
	struct send *send = transfer->send;
	struct writeback *writeback = send->writeback;

	for (uint64_t count; start < end; start += count) {
		count = MIN(end - start, TRANSFER_PIECE);
		if (writeback->stopping)
			return -EHOSTDOWN;
		/* An update goes on to its end, or the file would stay half written. */
		if (!inode_is_remote(send->inode) &&
		    (!inode_dentry(send->inode, LOCAL) || (send->inode->flags & DISCARDED)))
			return REPLAN;

		int error = on_backing(send, write_piece(transfer, count, start));

		if (error)
			return error;
		writeback->stats.sent_bytes += count;
		transfer->size = MAX(transfer->size, start + count);
	}
	return 0;
}

/* Writes all from `start` on but the holes. An object store takes no jumps. */
static int write_tail(struct transfer *transfer, uint64_t start, uint64_t end)
{
	int fd = transfer->send->fd, error = 0;

	if (backing_reads_in_order(transfer->send->writeback->backing))
		return write_range(transfer, start, end);
	while (!error && start < end) {
		off_t data = errno_result(lseek(fd, (off_t)start, SEEK_DATA));
		off_t hole = data < 0 ? data : errno_result(lseek(fd, data, SEEK_HOLE));

		if (hole == -ENXIO)
			return 0;
		if (hole <= data)
			return write_range(transfer, start, end);
		error = write_range(transfer, data, MIN((uint64_t)hole, end));
		start = hole;
	}
	return error;
}

static int set_size(struct transfer *transfer, uint64_t size)
{
	const struct backing_target target = { .file = transfer->file };
	const struct stat values = { .st_size = (off_t)size };

	transfer->size = size;
	return on_backing(transfer->send, backing_setattr(transfer->send->writeback->backing,
							  &target, &values, BACKING_SET_SIZE));
}

int upload_bytes(struct send *send, struct backing_file *file, uint64_t size)
{
	const struct edits *edits = &send->edits;
	uint64_t wanted = send->attributes.st_size, cut = MIN(edits->cut, size);
	struct transfer transfer = { send, file, malloc(MIN(wanted, TRANSFER_PIECE) + 1), size };
	int error = transfer.buffer ? 0 : -ENOMEM;

	/* rclone writes no file that it has not been told to truncate, even an empty one. */
	if (!error &&
	    (size > cut || (send->writeback->writes_whole_files && inode_is_remote(send->inode))))
		error = set_size(&transfer, cut);
	for (unsigned i = 0; i < edits->count && !error; i++)
		error = write_range(&transfer, edits->ranges[i].start,
				    MIN(edits->ranges[i].end, cut));
	if (!error)
		error = write_tail(&transfer, cut, wanted);
	if (!error && transfer.size != wanted)
		error = set_size(&transfer, wanted);
	free(transfer.buffer);
	return error;
}

int upload_flush(struct send *send, struct backing_file *file)
{
	return on_backing(send, backing_flush(file));
}

/* Attributes */

static int set_xattrs(struct send *send, const struct backing_target *target)
{
	struct xattr xattr;
	int error = 0;

	for (size_t offset = 0; !error && xattrs_next(&send->xattrs, &offset, &xattr);) {
		error = on_backing(send,
				   backing_setxattr(send->writeback->backing, target, xattr.key,
						    xattr.length < 0 ? NULL : xattr.value,
						    MAX(xattr.length, 0), 0));
		if (error == -ENODATA)
			error = 0;
	}
	return error;
}

static int make_durable(struct send *send, const struct backing_target *target)
{
	int error = on_backing(send, backing_sync(send->writeback->backing, target, false));

	return error == -EINVAL || error == -ENOSYS || error == -EOPNOTSUPP || error == -EACCES
		       ? 0
		       : error;
}

static int set_group(struct send *send, const struct backing_target *target, unsigned group)
{
	if (group == DIRTY_XATTRS)
		return set_xattrs(send, target);
	if (group == DIRTY_SYNC)
		return make_durable(send, target);

	/* s3fs ignores an mtime that comes without an atime. */
	unsigned with = (group & BACKING_SET_MTIME) && is_to_s3fs(send) ? BACKING_SET_ATIME : 0;
	int error = on_backing(send, backing_setattr(send->writeback->backing, target,
						     &send->attributes, group | with));

	/* Only the owner may set a time, but anyone who may write a file moves its mtime. */
	if ((group & DIRTY_TIMES) && !is_passing(error) &&
	    (!(group & send->chosen) || S_ISLNK(send->attributes.st_mode)))
		return 0;
	return error;
}

/* The attributes of `wanted` that the file has already. */
static unsigned in_place(const struct stat *ours, const struct stat *found, unsigned wanted)
{
	unsigned same = (ours->st_uid == found->st_uid ? BACKING_SET_UID : 0) |
			(ours->st_gid == found->st_gid ? BACKING_SET_GID : 0);

	if (S_ISLNK(ours->st_mode) ||
	    (ours->st_mode == found->st_mode && !(wanted & DIRTY_OWNER & ~same)))
		same |= BACKING_SET_MODE;
	return wanted & same;
}

int upload_attributes(struct send *send, const struct backing_target *target,
		      const struct stat *found, unsigned wanted, unsigned *sent)
{
	/* An xattr takes the right to write, and a new owner clears set-id bits. */
	static const unsigned groups[] = { DIRTY_XATTRS, DIRTY_OWNER, BACKING_SET_MODE, DIRTY_TIMES,
					   DIRTY_SYNC };
	unsigned needless = in_place(&send->attributes, found, wanted);
	int first_error = 0;

	*sent |= needless;
	for (size_t i = 0; i < ARRAY_SIZE(groups); i++) {
		unsigned group = groups[i] & wanted & ~needless;
		int error = group ? set_group(send, target, group) : 0;

		if (is_passing(error) || (error && group == DIRTY_SYNC))
			return error;
		*sent |= error ? 0 : group;
		first_error = first_error ? first_error : error;
	}
	return first_error;
}

unsigned upload_spare_mtime(const struct send *send, unsigned wanted, const struct version *old)
{
	bool hides_change =
		!old->mtime.tv_nsec && old->mtime.tv_sec == send->attributes.st_mtim.tv_sec;

	return hides_change && !(send->chosen & BACKING_SET_MTIME) ? wanted & ~BACKING_SET_MTIME
								   : wanted;
}
