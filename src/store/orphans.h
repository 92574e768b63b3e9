/* An orphan is a file under data/ that belongs to no record, no copy and no entry in the trash. */
#pragma once

#include <larder/store/store.h>

/*
 * Adds the number of orphans in a bucket to `*count`, and unlinks them with `remove`. After a
 * failure, the next mount scans again. Call without the lock.
 */
int orphans_in_bucket(struct store *store, unsigned bucket, bool remove, uint64_t *count);
