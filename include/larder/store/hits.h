/* The store's side of the hit table. These functions are safe on any thread. */
#pragma once

#include <larder/hits/table.h>
#include <larder/store/copy.h>

/* The table lives as long as the store. */
struct hit_table *store_hit_table(struct store *store);
/* Counts the opens in the table's queue, and passes them to the evictor. */
void store_count_hits(struct store *store);
/*
 * Enters the copy in the table if it is small, complete and settled, and returns whether it did.
 * Call it under the tree lock, just before copy_close().
 */
bool copy_enter_hit_table(struct copy *copy, struct hit_terms terms);
/* Reads a copy's file without any lock. The caller checks afterwards that the copy still held. */
ssize_t store_read_hit(struct store *store, uint64_t id, const struct hit_copy *copy, void *buffer,
		       size_t count, uint64_t offset);
