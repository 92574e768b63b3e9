/*
 * When a copy is checked against its checksums: after a crash, or with cache.verify=always in each
 * mount. That is done at the open, except for the extents of a divided copy that is partial. Each
 * of those is verified at its first use, so that opening a huge file stays quick.
 */
#pragma once

#include "copy.h"

/* Whether verify_at_open() has work to do. */
bool verify_is_due_at_open(const struct copy *copy);
/* Call without a lock. */
void verify_at_open(struct copy *copy);

/*
 * Verifies the extents that hold these bytes, if that is due, and removes the damaged ones. Returns
 * false if they could not be verified, and must not be read. May release the store lock meanwhile.
 */
bool verify_for_read(struct copy *copy, uint64_t offset, size_t count);
/*
 * An edit would give a new checksum to bytes that were never verified. So this verifies the extent
 * with the byte at `offset`, or else resets the copy. Needs the `io` lock too, and may release the
 * store lock meanwhile.
 */
void verify_for_edit(struct copy *copy, uint64_t offset);
