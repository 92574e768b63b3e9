/* Listing directories on the backing mount. */
#pragma once

#include "state.h"

/*
 * Counts a lookup that is about to go to the backing mount, and lists the directory if that looks
 * cheaper than the lookups to come. Returns whether it was listed. Waits.
 */
bool relist_if_cheaper(struct node *directory);
/*
 * Does relist_if_expired() for a lookup that missed. If the directory is already being listed, it
 * waits for that instead, but only during the listing's first second. Waits.
 */
void relist_for_lookup(struct node *directory, size_t limit);
