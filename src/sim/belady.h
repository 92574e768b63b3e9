/* Belady's rule: evict the file whose next request is furthest away. It needs the whole trace. */
#pragma once

#include <larder/sim/trace.h>

struct belady;

/* NULL without memory. */
struct belady *belady_create(const struct trace *trace);
void belady_destroy(struct belady *belady);

/* Records that the request at `index` leaves its file in the cache. */
void belady_note(struct belady *belady, size_t index);

/*
 * Returns the key to evict; at least one file must be cached. If the caller has already dropped
 * that key, it asks again.
 */
uint32_t belady_take_victim(struct belady *belady);
