/*
 * The latest accesses, in order. A position counts accesses from the first that ever came. One
 * thread at a time.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include <larder/base/table.h>

#define TIMELINE_LENGTH 100000

/* A file's record, which is freed when its last access leaves the timeline. */
struct timeline_file {
	struct table_link link; /* by id */
	uint64_t number;	/* from 1, in order of first access */
	uint64_t first, last;	/* positions; the first may be before the timeline's start */
	uint64_t size;
};

struct timeline_access {
	int64_t time;
	uint64_t number;
	struct timeline_file *file; /* not valid before the timeline's start */
	uint32_t gap;		    /* positions since the file's previous access, or 0 */
	bool is_last;		    /* this is the latest access to its file */
};

struct timeline;

/* NULL without memory. */
struct timeline *timeline_create(void);
void timeline_destroy(struct timeline *timeline);

/* Appends an access. Without memory the access is left out. */
void timeline_add(struct timeline *timeline, int64_t time, uint64_t id, uint64_t size);

/* The oldest position, and the one after the newest. */
uint64_t timeline_start(const struct timeline *timeline);
uint64_t timeline_end(const struct timeline *timeline);

/*
 * Returns the access at a position before timeline_end(). Some 30,000 accesses before the start are
 * kept for a reader that has fallen behind; an older position gives the oldest of those.
 */
const struct timeline_access *timeline_at(const struct timeline *timeline, uint64_t position);

/* Returns the record of a file, or NULL if the timeline has no access to that file. */
const struct timeline_file *timeline_find(const struct timeline *timeline, uint64_t id);
