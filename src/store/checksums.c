/* Compares a copy's checksums with the bytes on disk, or with those of its source. */
#include "checksums.h"

#include <stdlib.h>

#include "extents.h"
#include "store.h"

/*
 * Releases the store lock while it reads. Returns -EAGAIN if the chunk has been evicted or the copy
 * reset meanwhile. `*zeros` says whether the chunk is all zeros.
 */
static int checksum_from_disk(struct copy *copy, uint64_t index, uint64_t *checksum, bool *zeros)
{
	struct disk_file file = copy_file(copy);
	size_t length = chunk_length(index, copy_size(copy));

	lock_release(&copy->store->lock);
	char *buffer = malloc(MAX(length, 1));
	int error = buffer ? disk_read(&file, buffer, length, chunk_start(index)) : -ENOMEM;

	if (!error) {
		*checksum = chunk_checksum(buffer, length);
		*zeros = disk_is_all_zeros(buffer, length);
	}
	free(buffer);
	lock_acquire(&copy->store->lock);

	/* The `io` lock keeps an evicted chunk from coming back. */
	return file.serial == copy->record.serial && copy_has(copy, index) ? error : -EAGAIN;
}

static int verify_chunk(struct copy *copy, uint64_t index)
{
	uint64_t expected = map_chunk(&copy->map, index).checksum;
	uint64_t found = 0;
	bool zeros;

	if (expected == CHUNK_EDITED)
		return 0;

	int error = checksum_from_disk(copy, index, &found, &zeros);

	if (error)
		return error == -EAGAIN ? 0 : error;
	return found == expected ? 0 : -EUCLEAN;
}

static int verify_chunks(struct copy *copy, uint64_t first, uint64_t end)
{
	int error = 0;

	assert_locked(&copy->io);
	assert_locked(&copy->store->lock);
	for (uint64_t i = first; !error && (i = map_next_data(&copy->map, i)) < end; i++)
		error = verify_chunk(copy, i);
	return error;
}

int checksums_verify_extent(struct copy *copy, uint64_t number)
{
	return verify_chunks(copy, extent_first_chunk(number), extent_first_chunk(number + 1));
}

/* The kernel reads the holes of a copy that is passed through, and an edit builds on them. */
int checksums_verify_holes(struct copy *copy)
{
	struct disk_file file = copy_file(copy);
	const struct meta_hole *hole;
	int error = 0;

	for (uint64_t index = 0; !error && (hole = map_next_hole(&copy->map, index));) {
		uint64_t start = chunk_start(hole->first);
		uint64_t end = MIN(chunk_start(hole->end), copy_size(copy));

		index = hole->end;
		lock_release(&copy->store->lock);
		error = disk_check_zeros(&file, start, end - start);
		lock_acquire(&copy->store->lock);
	}
	return file.serial == copy->record.serial ? error : 0;
}

int checksums_verify(struct copy *copy)
{
	return verify_chunks(copy, 0, NO_CHUNK) ?: checksums_verify_holes(copy);
}

/* Returns false if the chunk stays as it is. Releases the store lock meanwhile. */
static bool turn_into_hole(struct copy *copy, uint64_t index)
{
	struct disk_file file = copy_file(copy);

	lock_release(&copy->store->lock);
	int error =
		disk_punch(&file, chunk_start(index), chunk_start(index + 1) - chunk_start(index));
	lock_acquire(&copy->store->lock);

	if (file.serial != copy->record.serial || !copy_has(copy, index))
		return true;
	if (error || copy->map.hole_count == MAX_HOLES)
		return false;
	extents_post_sizes(copy, index, index + 1);
	map_clear(&copy->map, index, index + 1);
	(void)map_add_holes(&copy->map, index, index + 1); /* or else the chunk is absent */
	copy_account(copy, 0);
	return true;
}

static void update_chunk(struct copy *copy, uint64_t index)
{
	struct chunk chunk = map_chunk(&copy->map, index);
	bool zeros = false;
	int error = checksum_from_disk(copy, index, &chunk.checksum, &zeros);

	if (error && error != -EAGAIN)
		copy_note_damage(copy, "reading", error);
	if (error || (zeros && turn_into_hole(copy, index)))
		return;
	(void)copy_set_data(copy, index, chunk);
	copy->unsaved = true;
	extents_report(copy, index);
}

void checksums_update(struct copy *copy)
{
	struct chunk_map *map = &copy->map;

	assert_locked(&copy->io);
	assert_locked(&copy->store->lock);
	for (uint64_t i = 0;
	     map->edited_chunks && !copy->editing && (i = map_next_data(map, i)) != NO_CHUNK; i++)
		if (map_chunk(map, i).checksum == CHUNK_EDITED)
			update_chunk(copy, i);
}

/* Returns whether the source has the chunk's bytes, or an error. Releases the store lock. */
static int matches_source(struct copy *copy, uint64_t index)
{
	uint64_t expected = map_chunk(&copy->map, index).checksum;
	size_t length = chunk_length(index, copy_size(copy));
	struct backing_data data = { 0 };

	lock_release(&copy->store->lock);
	int result = copy->source->read(copy->source, chunk_start(index), length, &data);

	if (!result && data.count == length)
		result = expected == CHUNK_ABSENT ? disk_is_all_zeros(data.bytes, length)
						  : chunk_checksum(data.bytes, length) == expected;
	free(data.bytes);
	lock_acquire(&copy->store->lock);

	copy->store->fetched_bytes += data.from_tier ? 0 : data.count;
	return result;
}

static int compare_chunks(struct copy *copy, uint64_t edits)
{
	uint64_t serial = copy->record.serial;

	for (uint64_t i = 0; (i = map_next_present(&copy->map, i)) != NO_CHUNK; i++) {
		int same = matches_source(copy, i);

		/* The source's own -EAGAIN must not pass for an edit. */
		if (same < 0)
			return same == -EAGAIN ? -EIO : same;
		if (copy->editing || copy->edits != edits || copy->record.serial != serial)
			return -EAGAIN;
		if (!same)
			return 0;
	}
	return 1;
}

int copy_compare(struct copy *copy)
{
	lock_acquire(&copy->io);
	lock_acquire(&copy->store->lock);
	checksums_update(copy);
	lock_release(&copy->io);

	int result = copy->editing ? -EAGAIN : compare_chunks(copy, copy->edits);

	lock_release(&copy->store->lock);
	return result;
}
