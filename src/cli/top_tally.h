/*
 * Adds up the request log for `larder top`: in all, by process and by file. A tally covers a window
 * of time, which moves on a step at a time.
 */
#pragma once

#include <stdbool.h>

#include <larder/base/table.h>
#include <larder/requestlog/line.h>
#include <larder/tree/miss.h>

#define TALLY_STEPS 10

/* What a request spent its time on. The values below CAUSE_READS are those of enum miss_reason. */
enum cause {
	CAUSE_CACHE = MISS_NONE,    /* nothing but the cache */
	CAUSE_READS = MISS_REASONS, /* bytes of a file whose open is not known as a miss */
	CAUSE_METADATA,
	CAUSE_WRITES,
	CAUSES
};

struct amounts {
	uint64_t hits, misses[MISS_REASONS];
	uint64_t metadata; /* requests about names and attributes */
	uint64_t errors;   /* other than for a name or an xattr that is not there */
	uint64_t read_bytes, written_bytes;
	int64_t time[CAUSES];
};

struct row {
	struct table_link link;
	uint32_t pid;	 /* 0 for a file */
	enum cause miss; /* of a file: why its last open missed, or CAUSE_READS */
	struct amounts steps[TALLY_STEPS];
	unsigned running;
	int64_t running_time[CAUSES];

	/* Over the window, with the running requests. tally_rank() sets these. */
	struct amounts sum;
	uint64_t misses;
	int64_t time;
	enum cause cause; /* that took the most time */

	char name[]; /* bytes: the process's name, or the path */
};

struct rows {
	struct table table;
	struct row **list; /* tally_rank() puts the longest time first */
	size_t count;
};

struct tally {
	int64_t window;
	unsigned step; /* the one that is being filled */
	uint64_t lost[TALLY_STEPS];
	struct row *all;
	struct rows processes, files;
};

/* Call tally_finish() afterwards, also on failure. */
int tally_init(struct tally *tally, int64_t window);
void tally_finish(struct tally *tally);

/* Takes a struct tally. A line for which there is no memory is left out. */
void tally_add(void *tally, const struct request_line *line);
/* Forgets the oldest step. */
void tally_advance(struct tally *tally);
/* Sums up and sorts the rows, and drops those that have been idle for the whole window. */
void tally_rank(struct tally *tally);

const char *cause_name(enum cause cause);
