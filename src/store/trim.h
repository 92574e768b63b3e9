/*
 * The part of the recovery scan that looks after divided copies. A crash can leave records of
 * extents and holes that belong to no copy, and blocks in a copy's file that belong to no extent.
 */
#pragma once

#include <larder/store/store.h>

/*
 * Removes both for the first file from the id `*next` on that has such records, and moves `*next`
 * past that file, or to SUMMARIES_END. Releases the lock meanwhile.
 */
int trim_next_file(struct store *store, uint64_t *next);
