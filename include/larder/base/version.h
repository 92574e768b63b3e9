/* What tells one content of a file from another. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <time.h>

struct version {
	uint64_t size;
	struct timespec mtime, ctime;
	uint64_t inode; /* 0 where the backing mount's inode numbers do not last */
};

static inline bool timespec_equal(struct timespec a, struct timespec b)
{
	return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}

static inline bool version_equal(const struct version *a, const struct version *b)
{
	return a->size == b->size && a->inode == b->inode && timespec_equal(a->mtime, b->mtime) &&
	       timespec_equal(a->ctime, b->ctime);
}
