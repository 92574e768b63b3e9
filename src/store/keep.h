/*
 * Putting fetched bytes on the cache's disk. These functions need the copy's `io` lock too, and
 * release the store lock while they wait for room and while they write.
 */
#pragma once

#include "copy.h"

/* Returns what a fetched chunk would be on disk; CHUNK_ABSENT for all zeros. Needs no lock. */
struct chunk keep_measure(const struct store *store, const char *bytes, size_t count);

/* Stores an absent chunk, of which keep_measure() has said `chunk`. Fails if that is refused. */
int keep_chunk(struct copy *copy, uint64_t index, const char *bytes, struct chunk chunk);
/*
 * Asks the source how far the hole goes that the chunk `index` lies in, and keeps all of it. This
 * releases the `io` lock meanwhile too.
 */
void keep_rest_of_hole(struct copy *copy, uint64_t index);
