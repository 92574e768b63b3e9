/*
 * The descriptors through which a file is read on a mount that reads in order.
 *
 * Such a mount makes one download of each descriptor. A read anywhere but at the end of the
 * previous read throws away what was buffered and sends a new request. So each run of consecutive
 * reads keeps a descriptor to itself, and no descriptor has two reads at once.
 */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#include <larder/backing/backing.h>

struct download {
	int fd;		   /* negative until a read has opened it */
	uint64_t position; /* where the latest read ends, or will end */
	int64_t last_use;
	bool busy;
	bool continued; /* the latest read began at the end of the read before it */
};

/* Guarded by the backing's lock. The first download uses the file's own descriptor. */
struct downloads {
	struct download list[BACKING_MAX_RUNS];
	unsigned count;
	pthread_cond_t released;
};

struct call;

void downloads_init(struct downloads *downloads, int fd);
/* Closes the additional descriptors of a file that has no user left. Call without the lock. */
void downloads_close(struct backing_file *file);

/*
 * Returns the download for the call's range, or NULL if the call was abandoned while it waited. If
 * the download's descriptor could not be opened, the file's own must serve. Call on a worker,
 * without the lock.
 */
struct download *download_acquire(struct call *call);
/* `end` is where the read ended. Call without the lock. */
void download_release(struct call *call, struct download *download, uint64_t end);
