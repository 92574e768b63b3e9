/* Working sets that follow one another in a timeline, as docs/fans.md describes them. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include <larder/model/timeline.h>

#define FANS_MAX 256

struct fan {
	uint64_t start, end;	       /* positions: its first, and the one after its last */
	int64_t first_time, last_time; /* of those accesses */
	uint64_t files, bytes;	       /* each file counts once */
	uint32_t longest_gap;	       /* between two of its accesses to one file */
};

/* A plain value. The oldest is first, and the live one last. */
struct fans {
	size_t count;
	struct fan list[FANS_MAX];
};

/* The newest fans from position `from` on, in time proportional to the accesses since then. */
void fans_find(const struct timeline *timeline, uint64_t from, struct fans *fans);

/* As user.larder.fans shows them: under 32 KiB. The caller frees it. NULL without memory. */
char *fans_json(const struct fans *fans);
