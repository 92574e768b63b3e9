/*
 * A map from ids to 32-bit words other than 0, in which the tree notes each node that the kernel
 * knows. Ids that lie close together, as those of one directory do, take under 5 bytes each. The
 * map has no lock of its own.
 */
#pragma once

#include <stdint.h>

struct takeover;

/* The id's word, or 0 if it has none. */
uint32_t words_get(const struct takeover *takeover, uint64_t id);
/* Sets the id's word; a `value` of 0 removes the id. It can fail only for an id without a word. */
int words_set(struct takeover *takeover, uint64_t id, uint32_t value);
