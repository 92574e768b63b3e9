/* The fetch plan: what to fetch beyond the chunks that a read needs. */
#pragma once

#include <larder/store/copy.h>

/* Follows one sequential reader through a file. */
struct cursor {
	uint64_t end; /* the offset at which its furthest read ended */
	uint64_t run; /* how many bytes it has read in a row */
};

#define CURSORS 4

/* What has happened to a copy since it was last activated. */
struct activity {
	struct cursor cursors[CURSORS];
	uint64_t consumed;     /* bytes that were read while the copy was incomplete */
	int64_t fill_at;       /* when to start the background fill; 0 before the first read */
	uint64_t fill_next;    /* the next chunk for the background fill */
	int64_t refused_until; /* a chunk could not be stored, so stream until this time */
	bool filling;	       /* the background fill has started */
	int failed;	       /* the last fetch's error; while set, nothing is fetched ahead */
	unsigned damages;      /* how often the copy's file has failed */
};

/* Whether chunks that are fetched now will go to the disk. Otherwise the file is streamed. */
bool plan_is_storing(const struct copy *copy);
/* Records a read and finds its cursor. Returns whether the read is part of a sequential run. */
bool plan_note_read(struct copy *copy, uint64_t offset, size_t count, struct cursor **cursor);
/* Keeps the background fill from competing with a reader who waits, for another second. */
void plan_postpone_fill(struct copy *copy);
/* Starts fetches ahead of a sequential reader: twice its run so far, up to the link's window. */
void plan_read_ahead(struct copy *copy, const struct cursor *cursor);
/* Continues the background fill, and queues FETCH_FINISH if the copy needs it. */
void plan_next(struct copy *copy);
/* Starts the background fills that are due. Returns when the next one is due, or FOREVER. */
int64_t plan_start_due_fills(struct store *store);
