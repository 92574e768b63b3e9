/* Loading and saving what the engine has learned. */
#include "private.h"

#include <stdlib.h>

#include <larder/store/pins.h>

/* What a crash may lose of the eviction order. A large state is saved less often. */
#define SAVE_INTERVAL_RATIO 200

/* Past this many questions, one list of all that is cached is cheaper than to look each file up. */
#define MANY_QUESTIONS 4096

struct loading {
	struct store *store;
	struct meta_stream *stream;
	unsigned questions;
	uint64_t *ids; /* NULL until there have been many */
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
		loading->count = holdings_list(loading->store, &loading->ids);
	if (!loading->ids)
		return host_cached_bytes(loading->store, id) != 0;
	return bsearch(&id, loading->ids, loading->count, sizeof(id), holdings_compare_ids) &&
	       !pin_reasons(loading->store, id);
}

/* After a crash the sums may agree by chance, since many files are of one size. */
static bool engine_knows_all(struct store *store, uint64_t held)
{
	return !store->survey.must_sweep &&
	       held + store->pins.pinned_bytes == store->space.used - store->space.trash_bytes;
}

/* Without a usable state the files are all there, only in a poorer order. */
void state_load(struct store *store)
{
	struct loading loading = { .store = store };
	int error = meta_stream_open(store->meta, false, &loading.stream);

	if (!error)
		error = engine_load(store->keeper.engine, read_state, is_cached, &loading);
	meta_stream_close(loading.stream, false);

	uint64_t held = engine_held_bytes(store->keeper.engine);

	lock_acquire(&store->lock);
	bool in_doubt = error || !engine_knows_all(store, held);

	if (in_doubt)
		store->keeper.audit_next = 0;
	lock_release(&store->lock);

	if (in_doubt)
		engine_filter(store->keeper.engine, is_cached, &loading);
	free(loading.ids);
}

int64_t state_save(struct store *store)
{
	struct meta_stream *stream;
	int64_t start = clock_monotonic();

	if (store->keeper.unsaved && meta_stream_open(store->meta, true, &stream) == 0)
		meta_stream_close(
			stream, engine_save(store->keeper.engine, meta_stream_write, stream) == 0);
	store->keeper.unsaved = false;
	return start + MAX(SAVE_INTERVAL, (clock_monotonic() - start) * SAVE_INTERVAL_RATIO);
}
