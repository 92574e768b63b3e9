/*
 * A copy's records. A copy that is whole has its checksums in its own record. A divided one has a
 * record for each extent instead, so that a change costs the same in a file of any size. The holes
 * of either have one more record. Records that change together are written in one batch, and the
 * others count only while the copy's own record is there, with their serial.
 */
#pragma once

#include "copy.h"

/* Fills in a new copy. -ENOENT if the file has none, -EUCLEAN if it is damaged. Needs no lock. */
int records_read(struct copy *copy);
/* Returns the bytes on disk of one extent, 0 if it is not cached, or a negative errno. */
int64_t records_extent_bytes(struct store *store, uint64_t id);

/* Writes the records that have changed. Without `with_holes`, holes that were added are left. */
int records_write(struct copy *copy, bool with_holes);
/* Whether the database may hold records of the copy's extents or holes. */
bool records_have_parts(const struct copy *copy);
/* Deletes all of the copy's records. */
int records_erase(struct copy *copy);
