/*
 * A number other than 0 for each of some ids. Ids that lie close together, as those of one
 * directory do, take under 6 bytes each. No lock.
 */
#pragma once

#include <larder/base/table.h>

/* 0 if it has none. */
uint32_t sleepers_get(const struct table *sleepers, uint64_t id);
/* 0 takes it out. Only to add an id can fail. */
int sleepers_set(struct table *sleepers, uint64_t id, uint32_t value);
void sleepers_finish(struct table *sleepers);
