/*
 * The order of fetches on a backing mount that reads in order, where a jump within a file costs a
 * new request. On any other mount these functions impose nothing. Call with the store lock held.
 */
#pragma once

#include <stdint.h>

struct copy;
struct fetch;

/* Returns the fetch that must have read its chunk before `fetch` may read, or NULL. */
struct fetch *ordering_predecessor(const struct fetch *fetch);

/*
 * Returns the chunk at which to begin fetching when chunk `index` is wanted. That is an earlier
 * chunk if a download can then go on through a short gap.
 */
uint64_t ordering_first_chunk(const struct copy *copy, uint64_t index);
