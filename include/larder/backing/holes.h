/* The holes of sparse files, where the backing mount can tell. backing.h has the rules for calls.
 */
#pragma once

#include <larder/backing/backing.h>

/*
 * How many bytes of a file with these attributes may be in holes that the mount can find. If there
 * are none, asking is a wasted round trip. Does not block.
 */
uint64_t backing_hole_bytes(const struct backing *backing, const struct stat *attributes);

/*
 * Does lseek() with SEEK_DATA or SEEK_HOLE, and then reads the file's attributes into `after`.
 * Returns the offset that was found, or -ENXIO.
 */
int64_t backing_seek(struct backing_file *file, uint64_t offset, int whence, struct stat *after);

/*
 * Reads as backing_read() does, but does not transfer a hole at either end of the range. The file
 * must have no writes of ours that the backing mount may still be holding back.
 */
int backing_read_sparse(struct backing_file *file, uint64_t offset, size_t count, unsigned runs,
			struct backing_data *data);
