/* The extents of a divided copy, as the evictor sees them. extents.h has the rules. */
#include "extents.h"

#include "store.h"

/* A larger file is divided even if the cache could hold all of it. */
#define MAX_WHOLE_FILE (64 * MIB)

/* A file is being fetched for this long after its last chunk came. */
#define FETCH_PAUSE SECOND
/* Read-ahead counts as unread until this much more has been stored. */
#define MAX_UNREAD (32 * MIB)

static bool is_large(const struct copy *copy)
{
	uint64_t size = copy_size(copy);

	return size > EXTENT_SIZE && copy->id < EXTENT_FILES_END && copy_may_keep(copy, size) &&
	       store_blocks(copy->store, size) > MIN(MAX_WHOLE_FILE, copy_limit(copy));
}

void extents_divide(struct copy *copy)
{
	struct chunk_map *map = &copy->map;

	assert_locked(&copy->store->lock);
	if (!map->count)
		copy->divided = is_large(copy);
	if (copy->divided || !map->count || !is_large(copy))
		return;
	copy->divided = true;
	for (size_t i = 0; i < map->count; i++)
		map_mark_changed(map, map->extents[i]);
	copy_account(copy, 0);
	extents_post_sizes(copy, 0, NO_CHUNK);
	copy_checkpoint(copy);
}

/* Size events */

/* One event stands for a run of extents, so that a huge file cannot overflow the queue. */
void extents_post_sizes(struct copy *copy, uint64_t first, uint64_t end)
{
	struct extent *extent = map_next_extent(&copy->map, extent_of_chunk(first));
	uint64_t start = 0, count = 0;

	assert_locked(&copy->store->lock);
	if (!copy->divided || !copy->indexed)
		return;
	for (; extent && extent_first_chunk(extent->number) < end;
	     extent = map_next_extent(&copy->map, extent->number + 1)) {
		if (count && extent->number != start + count) {
			store_post_sizes(copy->store, extent_id(copy->id, start), count);
			count = 0;
		}
		if (!count++)
			start = extent->number;
		extent->reported_bytes = extent->bytes;
	}
	if (count)
		store_post_sizes(copy->store, extent_id(copy->id, start), count);
}

void extents_report(struct copy *copy, uint64_t index)
{
	const struct extent *extent = map_extent(&copy->map, extent_of_chunk(index));

	if (extent && copy_is_worth_reporting(copy, extent->reported_bytes, extent->bytes))
		extents_post_sizes(copy, index, index + 1);
}

/* Writers */

void extents_await_punches(struct copy *copy)
{
	while (copy->punching)
		lock_wait(&copy->fetched, &copy->store->lock);
}

void extents_begin_write(struct copy *copy, uint64_t first, uint64_t end)
{
	assert_locked(&copy->io);
	assert_locked(&copy->store->lock);
	assert(!copy->write_end && !copy->punching);
	copy->write_first = first;
	copy->write_end = end;
}

void extents_end_write(struct copy *copy)
{
	assert_locked(&copy->io);
	assert_locked(&copy->store->lock);
	copy->write_first = 0;
	copy->write_end = 0;
}

/* Eviction */

void extents_note_read_ahead(struct copy *copy, uint64_t index)
{
	struct extent *extent = map_extent(&copy->map, extent_of_chunk(index));

	assert_locked(&copy->store->lock);
	if (extent)
		extent->read_ahead_at = copy->stored;
}

static bool is_being_written(const struct copy *copy, const struct extent *extent)
{
	return extent_first_chunk(extent->number) < copy->write_end &&
	       extent_first_chunk(extent->number + 1) > copy->write_first;
}

/*
 * A file that fits in the cache loses nothing while it is being fetched, so that reading it through
 * leaves it complete. A larger one is spared only what its reader may not have reached.
 */
static bool is_being_fetched(const struct copy *copy, const struct extent *extent)
{
	if (!copy->last_stored || clock_monotonic() - copy->last_stored > FETCH_PAUSE)
		return false;
	return copy_fits(copy) ||
	       (extent->read_ahead_at &&
		copy->stored - extent->read_ahead_at < MIN(MAX_UNREAD, copy_limit(copy) / 2));
}

bool extents_is_busy(const struct copy *copy, const struct extent *extent)
{
	assert_locked(&copy->store->lock);
	if (store_is_pinned(copy->store, copy->id) || is_being_written(copy, extent))
		return true;
	if (!copy->source)
		return false;
	return copy->wanted_whole || (copy->relied_on && copy_is_complete(copy)) ||
	       is_being_fetched(copy, extent);
}

/* Returns the bytes that the extent had, which still count as used. */
static uint64_t let_go(struct copy *copy, uint64_t number)
{
	uint64_t before = copy->record.bytes;
	uint64_t end = extent_first_chunk(number + 1);

	for (uint64_t i = extent_first_chunk(number); (i = map_next_data(&copy->map, i)) < end; i++)
		map_clear(&copy->map, i, i + 1);
	copy_account(copy, 0);
	copy_checkpoint(copy);
	copy->store->space.used += before - copy->record.bytes;
	return before - copy->record.bytes;
}

void extents_remove(struct copy *copy, uint64_t number)
{
	struct store *store = copy->store;
	struct disk_file file = copy_file(copy);
	bool exposed = copy->exposed;

	assert_locked(&store->lock);
	assert(copy->divided && map_extent(&copy->map, number));
	if (copy->map.count == 1) {
		copy_reset(copy);
		return;
	}

	uint64_t bytes = let_go(copy, number);

	store->space.trash_bytes += bytes;
	copy->punches++;
	copy->punching++;
	lock_release(&store->lock);
	int error = exposed ? disk_check_unused(&file) : 0;

	if (!error)
		error = disk_punch(&file, number * EXTENT_SIZE, EXTENT_SIZE);
	lock_acquire(&store->lock);
	copy->punching--;
	pthread_cond_broadcast(&copy->fetched);
	store->space.trash_bytes -= bytes;

	if (!error) {
		copy->exposed &= file.serial != copy->record.serial;
		store->space.used -= bytes;
		return;
	}
	if (error != -EOPNOTSUPP && error != -EBUSY && file.serial == copy->record.serial)
		store_warn(store, "evicting a part of", error);
	if (file.serial == copy->record.serial)
		copy_reset(copy);
	space_discard(store, &file, bytes);
}
