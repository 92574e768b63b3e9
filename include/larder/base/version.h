/* What tells one content of a file from another. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>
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

/* An inode number counts only if both have one: a copy may be from when larder trusted it. */
static inline bool version_equal(const struct version *a, const struct version *b)
{
	return a->size == b->size && (a->inode == b->inode || !a->inode || !b->inode) &&
	       timespec_equal(a->mtime, b->mtime) && timespec_equal(a->ctime, b->ctime);
}

/*
 * A file's identity is what the backing mount shows of it beyond the fields of a struct stat. It
 * travels in st_dev, for which larder has no other use, and is 0 if there is nothing to add.
 */
#define IDENTITY_KNOWN	      1ULL    /* of a file on SMB: the next two have been looked at */
#define IDENTITY_SERVER_INODE 2ULL    /* st_ino is the server's, and not made up by the client */
#define IDENTITY_BIRTH	      (~7ULL) /* the birth time in nanoseconds, if it is after the mtime */
#define IDENTITY_CASEFOLD     4ULL    /* of a directory: it has the flag for ignoring case */
/* In place of any other identity: the file has unsent bytes, and st_ino is its id in write-back. */
#define IDENTITY_PENDING IDENTITY_SERVER_INODE

_Static_assert(sizeof(dev_t) == sizeof(uint64_t), "st_dev must hold an identity");

static inline uint64_t identity_of(const struct stat *attributes)
{
	return attributes->st_dev;
}

static inline void identity_set(struct stat *attributes, uint64_t identity)
{
	attributes->st_dev = identity;
}
