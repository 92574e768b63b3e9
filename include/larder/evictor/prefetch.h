/*
 * The engine decides which files are worth prefetching, but knows them only by id. A prefetcher
 * finds and fetches them, and may suggest files of its own. Safe on any thread.
 */
#pragma once

#include <larder/evictor/evictor.h>

struct evictor_prefetcher {
	void *context;
	/*
	 * Queues a fetch of the file, with the results of engine_host.prefetch(). It is called
	 * under the engine lock and without the store lock, and must not block. After returning 0,
	 * fetch the file with copy_fetch() if possible, and in any case call
	 * evictor_prefetch_done().
	 */
	int (*start)(void *context, uint64_t id);
};

/*
 * Copies `prefetcher`, or with NULL removes it. This takes the engine lock, so the previous
 * prefetcher is no longer being called on return.
 */
void evictor_set_prefetcher(struct evictor *evictor, const struct evictor_prefetcher *prefetcher);
/* Reports the end of a prefetch, successful or not. Takes only the store lock. */
void evictor_prefetch_done(struct evictor *evictor, uint64_t id);
/*
 * Suggests a file that will probably be read. It goes to the prefetcher later, if the engine
 * expects that to pay. Takes only the store lock.
 */
void evictor_suggest(struct evictor *evictor, uint64_t id, uint64_t size,
		     enum engine_predictor predictor);
