/*
 * Dividing a copy into extents, and taking one extent out of it.
 *
 * All extents of a copy lie in its one file, at their own offsets, so that a complete copy can be
 * passed through. An extent leaves by a hole that is punched in the file, after the map and the
 * records have let go of it. These rules keep those zeros from being served:
 *  - A reader checks afterwards that `copy.punches` has not moved.
 *  - A writer holds the copy's `io` lock, waits for the punches under way, and names its chunks,
 *    which are then not evicted. The evictor cannot take `io`, whose holder may be waiting for it.
 *  - A file that the kernel may still be reading by passthrough is not punched, but unlinked.
 *  - After a power cut the records may be older than the file, which the checksums then show.
 */
#pragma once

#include "copy.h"

/* Divides the copy if its file is large. A copy with data stays divided. */
void extents_divide(struct copy *copy);

/* Posts size events for the extents of a divided copy, among the chunks from `first` to `end`. */
void extents_post_sizes(struct copy *copy, uint64_t first, uint64_t end);
/* Posts a size event for the extent of this chunk, if its size has changed enough. */
void extents_report(struct copy *copy, uint64_t index);

/* Waits, with the store lock released, until no extent of the copy is being punched out. */
void extents_await_punches(struct copy *copy);
/* Keeps the chunks from `first` up to `end` from eviction. Needs `io`, and no punch under way. */
void extents_begin_write(struct copy *copy, uint64_t first, uint64_t end);
void extents_end_write(struct copy *copy);

/* Notes that a chunk was stored before any reader asked for it, to spare its extent for a while. */
void extents_note_read_ahead(struct copy *copy, uint64_t index);
/* Whether an extent must not be evicted for now. */
bool extents_is_busy(const struct copy *copy, const struct extent *extent);
/*
 * Takes an extent out of the copy, and frees its blocks. If it is the last one, or the file cannot
 * or must not be punched, the copy is reset. Releases the store lock meanwhile.
 */
void extents_remove(struct copy *copy, uint64_t number);
