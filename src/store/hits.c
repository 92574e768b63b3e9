/* Enters copies in the hit table, and reads them for it. */
#include <larder/store/hits.h>

#include "copy.h"
#include "store.h"
#include "verify.h"

struct hit_table *store_hit_table(struct store *store)
{
	return store->hit_table;
}

void store_count_hits(struct store *store)
{
	lock_acquire(&store->lock);
	events_take_hits(store);
	lock_release(&store->lock);
}

/* Larger files may be passed through or divided, and their opens are cheap beside their reads. */
static bool suits_hit_table(const struct copy *copy)
{
	if (copy_size(copy) >= COPY_SMALL_FILE || !copy_is_complete(copy) || copy->divided)
		return false;
	return copy->indexed && (copy->recorded || !copy_size(copy)) && !copy->unsaved &&
	       !copy->editing && !copy->streamed && !copy->prefetched && !copy->unverified &&
	       !verify_is_due_at_open(copy);
}

bool copy_enter_hit_table(struct copy *copy, struct hit_terms terms)
{
	struct store *store = copy->store;

	lock_acquire(&store->lock);
	const struct hit_copy half = { copy->record.version, copy->record.serial,
				       copy->record.partition, copy->map.hole_chunks };
	bool entered =
		suits_hit_table(copy) && hits_add(store->hit_table, copy->id, &half, terms) == 0;
	lock_release(&store->lock);

	return entered;
}

ssize_t store_read_hit(struct store *store, uint64_t id, const struct hit_copy *copy, void *buffer,
		       size_t count, uint64_t offset)
{
	uint64_t size = copy->version.size;

	if (offset >= size)
		return 0;
	if (copy->has_holes)
		return -ENODATA;

	const struct disk_file file = {
		.directory = store->dir->fd, .id = id, .serial = copy->serial, .length = size
	};

	count = MIN(count, size - offset);
	return disk_read(&file, buffer, count, offset) ?: (ssize_t)count;
}
