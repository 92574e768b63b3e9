/* The account of space on the cache's disk. The evictor's side is in <larder/store/eviction.h>. */
#pragma once

#include <larder/chunks/disk.h>
#include <sys/statvfs.h>

#include <larder/store/copy.h>
#include <larder/store/eviction.h>

struct space {
	uint64_t capacity, block_size;
	uint64_t max_file_size; /* no chunk beyond this offset is stored */
	uint64_t used;		/* bytes on disk or reserved, the trash included */
	uint64_t unwritten;	/* bytes that are reserved, and which statvfs() does not show yet */
	uint64_t written;	/* the sum of all reservations that have been settled */
	struct disk_sample {
		struct statvfs disk; /* all zero if it could not be told */
		int64_t asked;	     /* by clock_monotonic() */
		uint64_t written;    /* space.written at that time */
	} sample;
	uint64_t trash_bytes;
	struct list trash;    /* files that wait to be unlinked */
	struct list requests; /* threads that wait for room, oldest first */
	pthread_cond_t answered;
	bool leaked; /* an orphan may be left, so the next mount must scan for orphans */
};

/* Needs no lock. */
void space_init(struct store *store);
/* Returns the disk's free bytes beyond cache.min_free, or UINT64_MAX if that cannot be told. */
uint64_t space_left_on_disk(const struct store *store);
/* As space_left_on_disk(), but by the last store_measure_disk(), and so without a system call. */
uint64_t space_estimate_left(const struct store *store);
/*
 * Adds `bytes` to the space in use, for the last chunk being written, or returns -ENOSPC. This
 * releases the lock meanwhile, and waits for the evictor if they do not fit. Call space_settle()
 * once the write has ended.
 */
int space_reserve(const struct copy *copy, uint64_t bytes);
/* Notes that the write for a reservation has ended. The bytes still count as used. */
void space_settle(struct store *store, uint64_t reserved);
/* Moves a file to the trash. Its `bytes` count as used until it has been unlinked. */
void space_discard(struct store *store, const struct disk_file *file, uint64_t bytes);
bool space_is_in_trash(struct store *store, const struct disk_file *file);
