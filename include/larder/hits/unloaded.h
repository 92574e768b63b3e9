/*
 * The table of unloaded nodes: a map from ids to 32-bit words other than 0. Ids that lie close
 * together, as those of one directory do, take under 6 bytes each. It has no lock of its own.
 */
#pragma once

#include <larder/base/table.h>

/* The id's word, or 0 if it has none. */
uint32_t unloaded_get(const struct table *unloaded, uint64_t id);
/* Sets the id's word; a `value` of 0 removes the id. It can fail only for an id without a word. */
int unloaded_set(struct table *unloaded, uint64_t id, uint32_t value);
void unloaded_finish(struct table *unloaded);
