/* Telling whose a file on the backing mount is: the one that we started from, ours, or theirs. */
#include "send.h"

#include <fcntl.h>
#include <unistd.h>
#include <xxhash.h>

/* The file is closed at once, since a rename or a removal may follow. Without the lock. */
static int stat_by_opening(struct backing *backing, const struct backing_target *target,
			   struct stat *found)
{
	struct backing_file *file = NULL;
	int error = backing_open(backing, target, O_RDONLY, &file, found);

	backing_file_close(file);
	return error;
}

int compare_look(struct send *send, const char *path, struct stat *found)
{
	struct backing *backing = send->writeback->backing;
	const struct backing_target target = { .path = path };
	int error = on_backing(send, backing_stat(backing, &target, found));

	if (error || !S_ISREG(found->st_mode) || !backing_is_remote(backing))
		return error;

	struct stat fresher;

	error = on_backing(send, stat_by_opening(backing, &target, &fresher));
	if (!error)
		*found = fresher;
	return error == -EACCES || error == -EPERM ? 0 : error;
}

bool compare_is_base(const struct writeback *writeback, const struct writeback_inode *inode,
		     const struct stat *found)
{
	struct version version = changes_version(writeback, found);

	if (!inode->base.ctime.tv_sec)
		version.ctime = inode->base.ctime;
	return !((found->st_mode ^ inode->attributes.st_mode) & S_IFMT) &&
	       version_equal(&inode->base, &version);
}

/* What the bytes on the backing mount are checked against. */
struct comparison {
	uint64_t size; /* of the file there */
	int fd;	       /* our own bytes */
	/* With `updated`, a byte may also be a zero from `cut` on, or below it that of `undo`. */
	const struct writeback_inode *updated;
	struct writeback *writeback;
	uint64_t cut;
	int undo;
	uint64_t digest; /* a file with this XXH3 matches whatever its bytes; or 0 */
	bool only_digest;
};

/*
 * 1 if an interrupted update explains each byte that is not ours. A client may be changing our
 * file, and notes each range before it does, so the ranges are read after our bytes. Without the
 * lock.
 */
static int explain_difference(const struct comparison *comparison,
			      const struct backing_data *theirs, const char *ours, uint64_t offset)
{
	const struct writeback_inode *inode = comparison->updated;
	struct edits unsure = { 0 }, edits = { 0 };
	char *old = malloc(theirs->count);
	int result = old ? data_read(comparison->undo, old, theirs->count, offset) : -ENOMEM;

	if (!result)
		result =
			guarded(comparison->writeback, edits_copy(&unsure, &inode->unsure)
							       ?: edits_copy(&edits, &inode->edits))
				?: 1;
	for (size_t i = 0; i < theirs->count && result == 1; i++, offset++) {
		char byte = theirs->bytes[i];

		if (byte == ours[i] || edits_cover(&unsure, offset) ||
		    (unsure.cut && offset >= unsure.cut))
			continue;
		if (offset >= comparison->cut)
			result = !byte;
		else
			result = comparison->undo >= 0 && byte == old[i] &&
				 (byte || offset >= edits.cut || edits_cover(&edits, offset));
	}
	edits_reset(&unsure, 0);
	edits_reset(&edits, 0);
	free(old);
	return result;
}

static int compare_piece(const struct comparison *comparison, const struct backing_data *theirs,
			 uint64_t offset)
{
	if (comparison->digest && theirs->count == comparison->size &&
	    XXH3_64bits(theirs->bytes, theirs->count) == comparison->digest)
		return 1;
	if (comparison->only_digest)
		return 0;

	char *ours = malloc(theirs->count + 1);
	int result = ours ? data_read(comparison->fd, ours, theirs->count, offset) : -ENOMEM;

	if (!result && memcmp(ours, theirs->bytes, theirs->count) == 0)
		result = 1;
	else if (!result && comparison->updated)
		result = explain_difference(comparison, theirs, ours, offset);
	free(ours);
	return result;
}

/* Without the lock. */
static int compare_file(struct backing *backing, const char *path,
			const struct comparison *comparison)
{
	struct backing_file *file;
	struct stat found;
	int result = backing_open(backing, &(struct backing_target){ .path = path }, O_RDONLY,
				  &file, &found);

	if (result)
		return result == -EACCES || result == -EPERM || is_absent(result) ? 0 : result;
	result = (uint64_t)found.st_size == comparison->size;
	/* The writes of a daemon that was killed may still be arriving. */
	if (!result && comparison->updated)
		result = -EAGAIN;
	for (uint64_t offset = 0; offset < comparison->size && result == 1;
	     offset += MAX_DIGESTED) {
		size_t count = MIN(MAX_DIGESTED, comparison->size - offset);
		struct backing_data data = { 0 };

		result = backing_read(file, offset, count, 1, &data);
		if (!result && data.count == count)
			result = compare_piece(comparison, &data, offset);
		free(data.bytes);
	}
	backing_file_close(file);
	return result;
}

/*
 * An update cuts the file, writes its ranges, and then what lies beyond the cut. If it was
 * interrupted, every byte is therefore ours, or is the one that it had yet to overwrite.
 */
static int is_half_updated(struct send *send, const struct writeback_inode *inode, const char *path,
			   const struct stat *found)
{
	struct writeback *writeback = send->writeback;
	uint64_t other_inode = changes_version(writeback, found).inode;
	const struct superseded *old = inode->superseded;
	bool has_file = old || (inode->flags & HAS_FILE);
	uint64_t cut = old ? old->cut : inode->edits.cut;
	off_t largest = inode->unsure.cut ? INT64_MAX
			: old		  ? (off_t)old->size
					  : inode->attributes.st_size;
	struct comparison comparison = {
		.size = found->st_size,
		.fd = has_file ? data_open(writeback, old ? old->file_id : inode->file_id, O_RDONLY)
			       : -1,
		.updated = inode,
		.writeback = writeback,
		.cut = cut,
		.undo = inode->undo_id ? data_open(writeback, inode->undo_id, O_RDONLY) : -1,
		.digest = inode->update_digest,
		.only_digest = found->st_size > largest || (uint64_t)found->st_size < cut,
	};
	int result = comparison.fd < 0 && has_file ? -EIO : 0;

	if (!result && S_ISREG(found->st_mode) && (comparison.size || !comparison.only_digest) &&
	    (!other_inode || !inode->base.inode || other_inode == inode->base.inode))
		result = on_backing(send, compare_file(writeback->backing, path, &comparison));
	if (comparison.fd >= 0)
		close(comparison.fd);
	if (comparison.undo >= 0)
		close(comparison.undo);
	return result;
}

/* Reading a large file takes long, and what was read first may have changed by the end. */
static int confirm(struct send *send, const char *path, const struct stat *found)
{
	struct stat after;

	if ((uint64_t)found->st_size <= MAX_DIGESTED)
		return 1;

	int error = compare_look(send, path, &after);

	if (error)
		return error;
	return after.st_size == found->st_size && timespec_equal(after.st_mtim, found->st_mtim)
		       ? 1
		       : -EAGAIN;
}

int compare_is_ours(struct send *send, const struct writeback_inode *inode, const char *path,
		    const struct stat *found)
{
	const struct comparison racy = { .size = found->st_size,
					 .digest = inode->base_digest,
					 .only_digest = true };
	int result = compare_is_base(send->writeback, inode, found);

	/* rclone uploads an empty file only after its close, when its mtime can no longer be read.
	 */
	if (send->writeback->renames_copy && S_ISREG(found->st_mode) &&
	    S_ISREG(inode->attributes.st_mode) && !found->st_size && !inode->base.size)
		return 1;
	if (result && racy.digest)
		result = on_backing(send, compare_file(send->writeback->backing, path, &racy));
	if (result || !(inode->flags & UPDATING))
		return result;
	result = is_half_updated(send, inode, path, found);
	return result > 0 ? confirm(send, path, found) : result;
}

int compare_is_equal(struct send *send, const char *path, const struct stat *found)
{
	struct backing *backing = send->writeback->backing;
	const struct comparison comparison = { .size = found->st_size, .fd = send->fd };
	char *text = NULL;

	if ((found->st_mode ^ send->attributes.st_mode) & S_IFMT)
		return 0;
	if (S_ISREG(found->st_mode))
		return found->st_size == send->attributes.st_size
			       ? on_backing(send, compare_file(backing, path, &comparison))
			       : 0;

	int result = on_backing(send, backing_readlink(backing, path, &text))
			     ?: strcmp(text, send->inode->link_text) == 0;

	free(text);
	return result;
}

static uint64_t digest_of(int fd, size_t size)
{
	char *bytes = malloc(size + 1);
	uint64_t digest =
		bytes && data_read(fd, bytes, size, 0) == 0 ? XXH3_64bits(bytes, size) : 0;

	free(bytes);
	return digest;
}

uint64_t compare_digest(struct send *send)
{
	uint64_t size = send->attributes.st_size;

	return size <= MAX_DIGESTED ? released(send->writeback, digest_of(send->fd, size)) : 0;
}
