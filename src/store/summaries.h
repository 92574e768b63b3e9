/* Reads through all records a batch at a time, so that no hit waits long for the store lock. */
#pragma once

#include <larder/store/eviction.h>

/* Reads the next batch, from the id `from` on. Copies that have no record are not in it. */
int summaries_read(struct store *store, uint64_t from, struct summary_batch *batch);
/* Releases the lock for a moment. Call it between batches. */
void summaries_yield(struct store *store);
