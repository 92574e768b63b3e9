/* The recovery scan counts what is cached, trims the divided copies, and removes the orphans. */
#pragma once

#include <larder/chunks/disk.h>
#include <larder/store/copy.h>
#include <larder/store/eviction.h>

struct recovery {
	uint64_t next;	     /* the first id that has not been counted */
	uint64_t next_trim;  /* the first id that has not been trimmed */
	unsigned bucket;     /* the first bucket that has not been scanned for orphans */
	bool after_crash;    /* the last mount did not stop cleanly */
	bool done, failed;   /* a scan that has failed is tried again */
	bool awaits_revival; /* orphans may be the copies of files that are still open */
	bool engine_loaded;  /* the evictor has checked the engine's state against the store */
	pthread_cond_t ended;
	uint64_t digests[DISK_BUCKETS]; /* sums of hashes of the files that the records name */
};

/* Resets the scan. After a clean stop, a large cache takes its saved totals and needs no scan. */
void recovery_begin(struct store *store, bool after_clean_stop);
/*
 * Goes on with the scan, and releases the lock meanwhile. With a deadline other than FOREVER, long
 * work is left for a later call.
 */
int recovery_advance(struct store *store, int64_t deadline);
/* Waits, with the lock released, until the scan is done or has failed. May return -EINTR. */
int recovery_await(struct store *store);
/* Keeps the totals right when a copy is `loaded` from its record, or is about to leave RAM. */
void recovery_note_load(const struct copy *copy, bool loaded);
