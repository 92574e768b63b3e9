/* Belady's rule: evict the file whose next request is furthest away. It needs the whole trace. */
#pragma once

#include <larder/sim/trace.h>

struct belady;

/* NULL without memory. */
struct belady *belady_create(const struct trace *trace);
void belady_destroy(struct belady *belady);

/* The request at `index` leaves its file in the cache. */
void belady_note(struct belady *belady, size_t index);

/* The key to evict, of at least one. It may have been dropped already: then ask again. */
uint32_t belady_take_victim(struct belady *belady);
