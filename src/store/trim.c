/* Reclaims what a crash has left behind in divided copies. */
#include "trim.h"

#include "extents.h"
#include "store.h"

/* Punches out all that lies between the chunks with data. Releases the store lock meanwhile. */
static int punch_gaps(struct copy *copy)
{
	struct disk_file file = copy_file(copy);
	uint64_t end =
		MIN(chunk_count(copy_size(copy)), chunk_count(copy->store->space.max_file_size));
	int error = 0;

	for (uint64_t first = 0; first < end && !error && file.serial == copy->record.serial;) {
		uint64_t data = MIN(map_next_data(&copy->map, first), end);
		uint64_t start = chunk_start(first);
		uint64_t stop = MIN(chunk_start(data), copy->store->space.max_file_size);

		first = data + 1;
		if (start == stop)
			continue;
		lock_release(&copy->store->lock);
		error = disk_punch(&file, start, stop - start);
		lock_acquire(&copy->store->lock);
	}
	return file.serial == copy->record.serial ? error : 0;
}

static void trim_copy(struct copy *copy)
{
	struct store *store = copy->store;

	lock_release(&store->lock);
	lock_acquire(&copy->io);
	lock_acquire(&store->lock);
	extents_await_punches(copy);
	extents_begin_write(copy, 0, NO_CHUNK);
	if (copy->divided && copy->length && !copy_is_complete(copy) && punch_gaps(copy) < 0)
		copy_reset(copy);
	extents_end_write(copy);
	lock_release(&copy->io);
}

int trim_next_file(struct store *store, uint64_t *next)
{
	struct copy *copy = NULL;
	uint64_t id;
	int error = meta_parts_next_file(store->meta, *next, &id);

	assert_locked(&store->lock);
	if (error == -ENOENT)
		*next = SUMMARIES_END;
	if (error)
		return error == -ENOENT ? 0 : error;
	error = index_use(store, id, &copy);
	/* A damaged copy is left for its next open, or for `larder check` to report. */
	if (error && error != -ENOENT && error != -EUCLEAN)
		return error;
	if (error != -EUCLEAN)
		meta_parts_prune(store->meta, id, error ? 0 : copy->record.serial);
	if (!error) {
		trim_copy(copy);
		index_unuse(copy);
	}
	*next = id + 1;
	return 0;
}
