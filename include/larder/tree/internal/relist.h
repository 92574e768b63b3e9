/* Listing directories on the backing mount. */
#pragma once

#include "state.h"

/*
 * Counts a lookup that is about to go to the backing mount, and lists the directory if that looks
 * cheaper than the lookups to come. Returns whether it was listed. Waits.
 */
bool relist_if_cheaper(struct node *directory);
