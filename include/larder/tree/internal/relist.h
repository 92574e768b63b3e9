/* Listing directories on the backing mount. */
#pragma once

#include "state.h"

/*
 * Counts a lookup that is about to go to the backing mount, and lists the directory if that looks
 * cheaper than the lookups to come. Returns whether it was listed. Waits.
 */
bool relist_if_cheaper(struct node *directory);
/*
 * Carries out the plan for a lookup that missed. If the directory is already being listed, it waits
 * for that listing, but only during its first second. Waits.
 */
void relist_for_lookup(struct node *directory, struct lookup_plan plan);
