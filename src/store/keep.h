/*
 * Putting fetched bytes on the cache's disk. Both functions need the copy's `io` lock too, and
 * release the store lock while they wait for room and while they write. They return an error if the
 * bytes were refused.
 */
#pragma once

#include "copy.h"

/* Returns what a fetched chunk would be on disk; CHUNK_ABSENT for all zeros. Needs no lock. */
struct chunk keep_measure(const struct store *store, const char *bytes, size_t count);

/* Stores an absent chunk, of which keep_measure() has said `chunk`. */
int keep_chunk(struct copy *copy, uint64_t index, const char *bytes, struct chunk chunk);
/* Makes holes of the absent chunks from `first` up to `end`, as far as the first present one. */
int keep_holes(struct copy *copy, uint64_t first, uint64_t end);
