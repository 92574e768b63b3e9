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
	/* How long it must be; 0 if it is yet to be made. One that is shorter has been damaged. */
	uint64_t extent;
};

/* Damage is -ENOENT or -EUCLEAN. */
int disk_open(const struct disk_file *file);
int disk_read(const struct disk_file *file, void *buffer, size_t count, uint64_t offset);
int disk_write(const struct disk_file *file, const void *bytes, size_t count, uint64_t offset);
int disk_resize(const struct disk_file *file, uint64_t size);
int disk_zero(const struct disk_file *file, uint64_t offset, uint64_t count);
int disk_remove(const struct disk_file *file);

int disk_space(int directory, struct statvfs *space);

/* The directories that the files are spread over. */
#define DISK_SHELVES 256

unsigned disk_shelf_of(uint64_t serial);

/* Visits each file on a shelf that is named like one of ours. */
typedef void disk_visitor(void *context, const struct disk_file *file);
int disk_scan(int directory, unsigned shelf, disk_visitor *visit, void *context);
