/* What the files of the takeover module share. takeover.h has the overview. */
#pragma once

#include <larder/base/lock.h>
#include <larder/takeover/takeover.h>

#include "array.h"

#define WORD_BUCKETS (1 << 18)
#define PAGE_WORDS   32
#define SLAB_SHARDS  16

/* The order of the state's files. */
enum part {
	PART_HEADER,
	PART_WORDS,
	PART_HANDLES,
	PART_NODES,
	PART_REQUESTS
};

/* The words of neighbouring ids. A link is a page's index plus 1, or 0 for none. */
struct word_page {
	uint64_t number;
	_Atomic uint32_t next;
	_Atomic uint32_t words[PAGE_WORDS];
};

/* This layout, like that of a word_page, is covered by TAKEOVER_VERSION. */
struct header {
	struct saved_mount mount;
	_Atomic uint32_t handles_made, nodes_made, pages_made;
	_Atomic uint32_t free_pages;
	_Atomic uint32_t buckets[WORD_BUCKETS];
};

/* Allocates the records of one array. It has several free lists, so that opens do not contend. */
struct slab {
	struct array *array;
	_Atomic uint32_t *made; /* how many of the array's records have ever been used */
	struct lock growth;	/* guards the growth of `made` and of the array */
	struct shard {
		/*
		 * A stack without a lock. The low half is the top record's index plus 1. The high
		 * half counts the takes, so that a top that has left and come back is told apart.
		 */
		_Alignas(64) _Atomic uint64_t free;
	} shards[SLAB_SHARDS];
};

struct takeover {
	struct slab handles, nodes;
	struct array arrays[TAKEOVER_FILES];
	struct header *header;
	unsigned column;
};

/* takeover.c. Marks the state incomplete if the new segment is not shared. */
int takeover_grow(struct takeover *takeover, struct array *array);

/* slab.c */
/* Collects the records that do not count. Call it before any other thread has the slab. */
void slab_init(struct slab *slab, struct array *array, _Atomic uint32_t *made);
/* Returns a record that is all zeros after its head, or NULL. */
void *slab_take(struct takeover *takeover, struct slab *slab);
void slab_free(struct slab *slab, struct saved_head *record);
/* The first record that counts after `previous`, which may be NULL; or NULL. */
void *slab_next(const struct slab *slab, const struct saved_head *previous);
