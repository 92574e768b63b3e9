/*
 * Turns the reads of a divided file into accesses to its extents. A reader's way through an extent
 * is one access, however many reads it takes.
 */
#pragma once

#include <larder/store/eviction.h>

struct copy;

/* The latest accesses. Each extent has one slot, which it shares with others. */
struct accesses {
	struct access *slots; /* NULL until a divided file is read */
	uint64_t opens;	      /* of divided files, so far */
	uint64_t bytes;	      /* read from incomplete divided files, so far */
};

/* The latest open of a divided copy for reading. */
struct last_open {
	uint64_t number; /* from 1; 0 if there has been none */
	uint32_t reader, group;
	uint64_t bytes;	    /* read through this open and the earlier ones */
	int64_t next_whole; /* when an open may next count for all extents */
};

/* Reports an open. If the copy is complete its reads may not be seen, so all extents count. */
void accesses_note_open(struct copy *copy, const struct meta_access *access);
/* Reports a read of an incomplete copy. Returns whether those bytes were read not long ago too. */
bool accesses_note_read(struct copy *copy, uint64_t offset, size_t count);
/* Reports a stored chunk. An extent that is read ahead has its access before its admission. */
void accesses_note_stored(struct copy *copy, uint64_t index);
