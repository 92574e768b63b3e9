/* A fetch brings one chunk from a copy's source, on a thread of the store's pool. */
#pragma once

#include <larder/backing/priority.h>
#include <larder/base/list.h>
#include <larder/base/pool.h>
#include <larder/store/copy.h>

enum fetch_state {
	FETCH_QUEUED,
	FETCH_RUNNING,
	FETCH_STORING, /* the source has answered */
	FETCH_DONE
};

/* A fetch with this index reads nothing. It saves the copy's record and calls confirm(). */
#define FETCH_FINISH UINT64_MAX

struct fetch {
	struct copy *copy;
	uint64_t index; /* of the chunk, or FETCH_FINISH */
	size_t skipped; /* leading bytes of the chunk that are not read; 0 unless `in_ram` */
	enum fetch_state state;
	/* In one of fetcher.queues while queued, unless the fetch has a predecessor. */
	struct list queue_link;
	struct list copy_link; /* in copy.fetches, for as long as readers may use the fetch */
	unsigned references;   /* one for the worker or the copy, and one for each reader */
	_Atomic enum backing_priority priority; /* read without the lock while the fetch runs */
	bool cancelled; /* an edit overtook the fetch, or nobody wants its bytes any more */
	bool in_ram;	/* the fetch is counted in fetcher.in_ram */
	uint64_t price; /* what the copy's account paid for the fetch */
	int error;
	struct backing_data data;
	size_t served; /* how many bytes readers have taken from `data` */
};

struct fetcher {
	struct list queues[BACKING_UNWANTED]; /* by priority */
	struct pool pool;
	unsigned running_background;
	unsigned in_ram; /* how many fetches have bytes that will not go to the disk */
	bool halted;	 /* copy_halt_all() was called */
};

/* Needs no lock. */
void fetcher_init(struct store *store);
/* Returns the chunk's fetch if readers may still use one, or NULL. Takes no reference. */
struct fetch *fetch_find(const struct copy *copy, uint64_t index);
/* Returns the chunk's fetch, which is queued or promoted if need be. NULL without memory. */
struct fetch *fetch_start(struct copy *copy, uint64_t index, enum backing_priority priority);
/* Raises the fetch to at least this priority, with the fetches that it must wait for. */
void fetch_promote(struct fetch *fetch, enum backing_priority priority);
/* Starts a reader's fetch for a streamed file, without the part of the chunk before `offset`. */
void fetch_start_from(struct copy *copy, uint64_t offset);
/* Drops a reference, and frees the fetch with the last one. */
void fetch_put(struct fetch *fetch);
/* Makes sure that the fetch's bytes are neither stored nor served. This may free the fetch. */
void fetch_cancel(struct fetch *fetch);
/* Cancels the fetch of every chunk that overlaps the bytes from `start` up to `end`. */
void fetch_cancel_range(struct copy *copy, uint64_t start, uint64_t end);
/*
 * As plan_next(), but the calling thread, which must work in the background, fetches the first
 * chunk and saves the record itself. Releases the store lock meanwhile.
 */
void fetch_in_place(struct copy *copy);
