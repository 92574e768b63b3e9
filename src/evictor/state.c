/* Loads and saves what the engine has learned. */
#include "private.h"

#include <stdlib.h>

#include <larder/store/pins.h>

/* The time between saves is at least this many times what the last save took. */
#define SAVE_INTERVAL_RATIO 200

/* Past this many questions, one list of all that is cached is cheaper than to look each file up. */
#define MANY_QUESTIONS 4096

struct loading {
	struct evictor *evictor;
	struct meta_stream *stream;
	unsigned questions;
	uint64_t *ids; /* of all cached files; NULL until MANY_QUESTIONS have been asked */
	ssize_t count;
};

static int read_state(void *context, void *bytes, size_t count)
{
	return meta_stream_read(((struct loading *)context)->stream, bytes, count);
}

static bool is_cached(void *context, uint64_t id)
{
	struct loading *loading = context;

	if (++loading->questions == MANY_QUESTIONS)
		loading->count = store_list_cached(loading->evictor->store, &loading->ids);
	if (!loading->ids || is_extent_id(id))
		return host_cached_bytes(loading->evictor, id) != 0;
	return bsearch(&id, loading->ids, loading->count, sizeof(id), store_compare_ids) &&
	       !pin_reasons(loading->evictor->store, id);
}

/* Without a usable state no file is lost: the resync admits them all, in a poorer order. */
void state_load(struct evictor *evictor)
{
	struct loading loading = { .evictor = evictor };
	int error = meta_stream_open(store_meta(evictor->store), false, &loading.stream);

	assert_engine_locked_only(evictor);
	if (!error)
		error = engine_load(evictor->engine, read_state, is_cached, &loading);
	meta_stream_close(loading.stream, false);

	uint64_t held = engine_held_bytes(evictor->engine);

	lock_acquire(evictor->store_lock);
	bool agrees = store_note_engine_loaded(evictor->store, held);
	lock_release(evictor->store_lock);

	if (error || !agrees) {
		evictor->resync_next = 0;
		engine_filter(evictor->engine, is_cached, &loading);
	}
	free(loading.ids);
}

int64_t state_save(struct evictor *evictor)
{
	struct meta_stream *stream;
	int64_t start = clock_monotonic();

	assert_engine_locked_only(evictor);
	if (evictor->unsaved && meta_stream_open(store_meta(evictor->store), true, &stream) == 0)
		meta_stream_close(stream,
				  engine_save(evictor->engine, meta_stream_write, stream) == 0);
	evictor->unsaved = false;
	return start + MAX(SAVE_INTERVAL, (clock_monotonic() - start) * SAVE_INTERVAL_RATIO);
}
