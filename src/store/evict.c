/* Evicts the file or extent that the evictor has chosen, and reads it into RAM for demotion. */
#include "store.h"

#include "extents.h"

/* Returns NULL on failure. Releases the lock meanwhile. */
static struct evicted_copy *keep_readable(const struct copy *copy, uint64_t id)
{
	struct disk_file file = copy_file(copy);
	struct evicted_copy *evicted = evicted_copy_new(&copy->map, id, &copy->record.version);

	if (!evicted)
		return NULL;
	lock_release(&copy->store->lock);
	evicted_copy_load(evicted, &file);
	lock_acquire(&copy->store->lock);
	return evicted;
}

static int evict_file(struct copy *copy, struct evicted_copy **kept)
{
	if (copy->users > 1 || store_is_pinned(copy->store, copy->id) ||
	    !hits_void_if_closed(copy->store->hit_table, copy->id))
		return -EBUSY;
	copy->store->evictions++;
	index_evict(copy);
	if (kept && copy->map.data_chunks)
		*kept = keep_readable(copy, copy->id);
	return 0;
}

/* Returns 1 if the extent can be evicted, 0 if it is not cached, and otherwise -EBUSY. */
static int check_extent(const struct copy *copy, uint64_t number)
{
	const struct extent *extent = map_extent(&copy->map, number);

	if (!extent || !copy->divided || !copy->indexed)
		return 0;
	return extents_is_busy(copy, extent) ? -EBUSY : 1;
}

static int evict_extent(struct copy *copy, uint64_t id, struct evicted_copy **kept)
{
	struct store *store = copy->store;
	uint64_t number = extent_number_of(id);
	struct evicted_copy *readable =
		kept && check_extent(copy, number) > 0 ? keep_readable(copy, id) : NULL;
	int result = check_extent(copy, number);

	if (result > 0) {
		store->evictions++;
		extents_remove(copy, number);
		if (readable)
			*kept = readable;
	} else if (readable) {
		evicted_copy_free(readable);
	}
	return MIN(result, 0);
}

int store_evict(struct store *store, uint64_t id, struct evicted_copy **kept)
{
	struct copy *copy;
	int error = index_use_victim(store, file_id_of(id), &copy);

	if (error)
		return error == -ENOENT ? 0 : -EBUSY;
	error = is_extent_id(id) ? evict_extent(copy, id, kept) : evict_file(copy, kept);
	index_unuse(copy);
	return error;
}
