/* Finds fans: working sets that follow one another in a timeline. See docs/fans.md. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include <larder/model/timeline.h>

#define FANS_MAX 256

struct fan {
	uint64_t start, end;	       /* positions: its first, and the one after its last */
	int64_t first_time, last_time; /* of the fan's first and last access */
	uint64_t files, bytes;	       /* each file counts once */
	uint32_t longest_gap;	       /* the most positions between two accesses to one file */
};

/* A plain value. The oldest is first, and the live one last. */
struct fans {
	size_t count;
	struct fan list[FANS_MAX];
};

/* Finds the newest fans from position `from` on, in time proportional to the accesses scanned. */
void fans_find(const struct timeline *timeline, uint64_t from, struct fans *fans);

/*
 * Returns the fans as user.larder.fans shows them, in under 32 KiB, or NULL without memory. The
 * caller frees the string.
 */
char *fans_json(const struct fans *fans);
