/*
 * What is stored of a file that is too large for the cache. One pass through such a file would push
 * out everything else under most policies, for bytes that are gone again before the next pass. So
 * its chunks displace other files only at the start of a reader's work, and where the reader
 * repeats itself. Otherwise they take the room that is free, and after that the file is streamed.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct copy;

/* The work of a copy's present readers. It goes on through an open that resumes at `position`. */
struct admission {
	uint64_t open;		/* last_open.number at the last read */
	uint64_t position;	/* where the last read ended */
	uint64_t bytes_read;	/* since the work began */
	uint64_t stored_before; /* copy.stored when the work began */
	bool repeating;		/* the last read was of bytes that were read not long before */
};

/* Reports a read of an incomplete copy, before any fetch is started for that read. */
void admission_note_read(struct copy *copy, uint64_t offset, size_t count);
/* Whether one more chunk may be stored. Always so for a file that fits in the cache. */
bool admission_allows(const struct copy *copy);
