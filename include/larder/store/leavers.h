/*
 * Evicted files that a script's where() sends on to the tier. They have left the cache, so no
 * clean-up waits for the script or for the tier; those that find the queue full are dropped.
 */
#pragma once

#include <larder/base/version.h>
#include <larder/store/store.h>

/* It has passed its checksum. All of this is borrowed. */
struct leaver_chunk {
	uint64_t id;
	const struct version *version;
	uint64_t offset;
	size_t count;
	const char *bytes;
};

/* Called with no lock of the store held, but for the engine's. */
struct leaver_taker {
	void *context;
	/* How often the file was opened for reading. Must not block. */
	uint64_t (*accesses)(void *context, uint64_t id);
	/* May block. Returns whether to go on with this file. */
	bool (*take)(void *context, const struct leaver_chunk *chunk);
};

/* Until this is called, where() is not. */
int leavers_start(struct store *store, const struct leaver_taker *taker);
/* Drops those that still wait. Harmless if they were never started. */
void leavers_stop(struct store *store);
