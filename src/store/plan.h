/* The fetch plan: what to fetch for a read, and beyond it. */
#pragma once

#include <larder/store/copy.h>

#include "account.h"

struct fetch;

/* Follows one sequential reader through a file. */
struct cursor {
	uint64_t end;	 /* the offset at which its furthest read ended */
	uint64_t run;	 /* how many bytes it has read in a row */
	bool from_start; /* the run began at the start of the file */
	bool cold;	 /* the run has needed bytes that were not on disk */
};

#define CURSORS 4

/* What has happened to a copy since it was last activated. */
struct activity {
	struct cursor cursors[CURSORS];
	enum fill fill;
	uint64_t fill_next;    /* the next chunk for the background fill */
	int64_t refused_until; /* a chunk could not be stored, so stream until this time */
	int failed;	       /* the last fetch's error; while set, nothing is fetched ahead */
	unsigned damages;      /* how often the copy's file has failed */
};

/* Whether chunks that are fetched now will go to the disk. Otherwise the file is streamed. */
bool plan_is_storing(const struct copy *copy);
/*
 * Records a read, and starts the fetches that it calls for. The caller reads from the source by
 * itself whatever is then neither on disk nor being fetched.
 */
void plan_read(struct copy *copy, uint64_t offset, size_t count);
/* Continues the background fill, and queues FETCH_FINISH if the copy needs it. */
void plan_next(struct copy *copy);
/* Cancels a fetch that gave up waiting for backing.read_limit, and leaves its chunk to the fill. */
void plan_take_back(struct fetch *fetch);
