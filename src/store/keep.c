/* Stores fetched chunks. Zeros are not written, and a chunk of nothing else becomes a hole. */
#include "keep.h"

#include "extents.h"
#include "store.h"

struct chunk keep_measure(const struct store *store, const char *bytes, size_t count)
{
	uint64_t on_disk = disk_sparse_size(bytes, count, store->space.block_size);

	return (struct chunk){ on_disk ? chunk_checksum(bytes, count) : CHUNK_ABSENT, on_disk };
}

/* Chunks that are about to be stored: one with data, or a run of holes if `bytes` is NULL. */
struct addition {
	uint64_t first, end;
	const char *bytes;
	struct chunk chunk;
};

static int add_to_map(struct copy *copy, const struct addition *addition)
{
	if (!addition->bytes)
		return map_add_holes(&copy->map, addition->first, addition->end);

	int error = copy_set_data(copy, addition->first, addition->chunk);

	if (error)
		return error;
	copy->stored += addition->chunk.bytes;
	return 0;
}

static void note_added(struct copy *copy, const struct addition *addition, uint64_t reserved)
{
	copy->last_stored = clock_monotonic();
	copy->unconfirmed = chunk_count(copy_size(copy)) > 1;
	copy_account(copy, reserved);
	if (!addition->bytes || !copy->divided)
		return;
	accesses_note_stored(copy, addition->first);
	extents_report(copy, addition->first);
	copy_checkpoint(copy);
}

static int add(struct copy *copy, const struct addition *addition)
{
	struct store *store = copy->store;
	struct disk_file file = copy_file(copy);
	uint64_t start = chunk_start(addition->first);
	uint64_t end = MIN(chunk_start(addition->end), copy_size(copy));
	uint64_t reserved = copy_space_for(copy, addition->chunk.bytes);
	int error = space_reserve(copy, reserved);

	if (error)
		return error;

	/*
	 * A crash can leave more in the file than the records say. The recovery scan mends that
	 * where it finds records of extents. Any other copy must be forgotten.
	 */
	if (!copy->record.extent_count) {
		copy->unsaved = true;
		index_delete_record(copy);
	}
	lock_release(&store->lock);
	error = disk_write_sparse(&file, addition->bytes, end - start, start,
				  store->space.block_size);
	lock_acquire(&store->lock);

	space_settle(store, reserved);
	if (!error && file.serial == copy->record.serial)
		error = add_to_map(copy, addition);
	if (error && file.serial == copy->record.serial)
		copy_note_damage(copy, "writing", error);
	if (file.serial != copy->record.serial) {
		space_discard(store, &file, reserved);
		return 0;
	}
	copy->length = MAX(copy->length, end);
	note_added(copy, addition, reserved);
	return 0;
}

static int add_between_punches(struct copy *copy, const struct addition *addition)
{
	uint64_t serial = copy->record.serial;

	if (!copy->store->recovery.done)
		return -ENOSPC;
	extents_await_punches(copy);
	if (serial != copy->record.serial)
		return 0;
	extents_begin_write(copy, addition->first, addition->end);
	extents_divide(copy);

	int error = add(copy, addition);

	extents_end_write(copy);
	return error;
}

static bool lies_within_reach(const struct copy *copy, uint64_t index)
{
	return MIN(chunk_start(index + 1), copy_size(copy)) <= copy->store->space.max_file_size;
}

/* Makes holes of the absent chunks from `first` up to `end`, as far as the first present one. */
static int keep_holes(struct copy *copy, uint64_t first, uint64_t end)
{
	assert_locked(&copy->store->lock);
	end = MIN(end, map_next_present(&copy->map, first));
	if (first < end && !lies_within_reach(copy, end - 1))
		end = chunk_at(copy->store->space.max_file_size);
	if (first >= end || copy->map.hole_count == MAX_HOLES)
		return -ENOSPC;
	return add_between_punches(copy, &(struct addition){ .first = first, .end = end });
}

int keep_chunk(struct copy *copy, uint64_t index, const char *bytes, struct chunk chunk)
{
	assert_locked(&copy->store->lock);
	assert(!copy_has(copy, index));
	if (!lies_within_reach(copy, index))
		return -EFBIG;
	if (!chunk.bytes && copy->map.hole_count < MAX_HOLES)
		return keep_holes(copy, index, index + 1);
	/* With no run of holes to spare, zeros pass for data that takes one block. */
	if (!chunk.bytes)
		chunk = (struct chunk){ chunk_checksum(bytes, chunk_length(index, copy_size(copy))),
					copy->store->space.block_size };
	return add_between_punches(copy, &(struct addition){ index, index + 1, bytes, chunk });
}

void keep_rest_of_hole(struct copy *copy, uint64_t index)
{
	struct store *store = copy->store;
	uint64_t serial = copy->record.serial;
	uint64_t edits = copy->edits;

	if (!map_is_hole(&copy->map, index) || copy_is_complete(copy) || copy->editing)
		return;
	lock_release(&store->lock);
	lock_release(&copy->io);
	int64_t data = copy->source->find_data(copy->source, chunk_start(index));
	lock_acquire(&copy->io);
	lock_acquire(&store->lock);

	if ((data < 0 && data != -ENXIO) || copy->editing || edits != copy->edits)
		return;

	uint64_t end = data < 0 || (uint64_t)data >= copy_size(copy) ? chunk_count(copy_size(copy))
								     : chunk_at(data);

	while (serial == copy->record.serial && (index = copy_next_absent(copy, index)) < end &&
	       keep_holes(copy, index, end) == 0)
		continue;
}
