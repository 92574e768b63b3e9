/*
 * The files under data/, and all I/O on them. Each call opens its file anew, so that the number of
 * cached or open files is never limited by descriptors. Safe on any thread.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/statvfs.h>

struct disk_file {
	int directory; /* the cache directory */
	uint64_t id, serial;
	/* The least length of the file if it is undamaged. With 0, a write creates the file. */
	uint64_t length;
};

/* Returns a descriptor for reading. A missing file is -ENOENT, and a short one -EUCLEAN. */
int disk_open(const struct disk_file *file);
/*
 * Reads all `count` bytes. A missing file is -ENOENT, and a short one -EUCLEAN. A long read of
 * whole pages, into a buffer that begins at a page, adds nothing to the page cache.
 */
int disk_read(const struct disk_file *file, void *buffer, size_t count, uint64_t offset);
int disk_write(const struct disk_file *file, const void *bytes, size_t count, uint64_t offset);
int disk_resize(const struct disk_file *file, uint64_t size);
/* Returns -EBUSY unless it is certain that nobody has the file open or mapped. */
int disk_check_unused(const struct disk_file *file);
/* Punches a hole, and leaves the length as it is. -EOPNOTSUPP if the filesystem cannot. */
int disk_punch(const struct disk_file *file, uint64_t offset, uint64_t count);
/* Punches a hole, and makes the file reach at least to its end. */
int disk_zero(const struct disk_file *file, uint64_t offset, uint64_t count);

bool disk_is_all_zeros(const char *bytes, size_t count);
/* Returns what disk_write_sparse() makes these bytes take on disk. */
uint64_t disk_sparse_size(const char *bytes, size_t count, uint64_t block_size);
/*
 * Writes to a range of the file that holds nothing, and leaves out long runs of zeros. With NULL
 * for `bytes`, all are zeros.
 */
int disk_write_sparse(const struct disk_file *file, const char *bytes, uint64_t count,
		      uint64_t offset, uint64_t block_size);
/* Returns -EUCLEAN unless the range is all zeros. Holes are not read. */
int disk_check_zeros(const struct disk_file *file, uint64_t offset, uint64_t count);

/* Unlinks the file. One that is missing already is no error. */
int disk_remove(const struct disk_file *file);

int disk_space(int directory, struct statvfs *space);
/* Returns how long a file can be in the cache directory, by its filesystem and by our limits. */
uint64_t disk_max_file_size(int directory, const char *any_file);

/* The files are spread over this many directories, data/00 to data/ff, called buckets. */
#define DISK_BUCKETS 256

unsigned disk_bucket_of(uint64_t serial);

/* Calls `visit` for each file in a bucket that has the name of a copy's file. */
typedef void disk_visitor(void *context, const struct disk_file *file);
int disk_scan(int directory, unsigned bucket, disk_visitor *visit, void *context);
