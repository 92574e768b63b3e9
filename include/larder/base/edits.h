/* What has been done to a file's bytes since some version. A plain value with no lock. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Beyond this many ranges the closest ones merge, so that more is sent than was written. */
#define EDITS_MAX_RANGES 64

struct range {
	uint64_t start, end;
};

struct edits {
	uint64_t cut;	      /* the smallest size that the file has had */
	struct range *ranges; /* those written: in order, apart and not empty */
	unsigned count;
};

/* Forgets the edits, and starts anew from a file of this size. */
void edits_reset(struct edits *edits, uint64_t size);
/* Allocates what the next edits_add() needs, so that the addition cannot fail. */
int edits_reserve(struct edits *edits);
void edits_add(struct edits *edits, uint64_t start, uint64_t end);
void edits_truncate(struct edits *edits, uint64_t size);
int edits_copy(struct edits *copy, const struct edits *edits);
uint64_t edits_bytes(const struct edits *edits);
bool edits_cover(const struct edits *edits, uint64_t offset);
