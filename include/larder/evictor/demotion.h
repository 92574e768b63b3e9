/*
 * Demotion sends an evicted file to the tier, if the script's where() asks for that. The file has
 * left the cache by then, so no eviction waits for the script or for the tier. A file that finds
 * the demotion queue full is dropped.
 */
#pragma once

#include <larder/base/version.h>
#include <larder/evictor/evictor.h>

struct demotion_target {
	void *context;
	/*
	 * Returns how often the file was opened for reading. It is called under the engine lock and
	 * without the store lock, and must not block.
	 */
	uint64_t (*accesses)(void *context, uint64_t id);
	/*
	 * Takes one chunk that has passed its checksum, and returns whether to go on with the file.
	 * `version` and `bytes` are borrowed. It is called with no lock held, and may block.
	 */
	bool (*take)(void *context, uint64_t id, const struct version *version, uint64_t offset,
		     size_t count, const char *bytes);
};

/* Copies `target` and starts the thread. Until this is called, where() is never run. */
int demotion_start(struct evictor *evictor, const struct demotion_target *target);
/*
 * Drops the files that still wait, and returns once the target is no longer being called. Harmless
 * if demotion was never started. Call it on the thread that called demotion_start().
 */
void demotion_stop(struct evictor *evictor);
