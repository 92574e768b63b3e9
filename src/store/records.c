/* Turns a copy's map of chunks into records, and back. */
#include "records.h"

#include <stdlib.h>

#include "store.h"

static uint64_t full_bytes(const struct store *store, uint64_t index, uint64_t file_size)
{
	return store_blocks(store, chunk_length(index, file_size));
}

/* A cache may have been moved to a filesystem with other blocks. */
static uint64_t bytes_of(const struct store *store, const struct meta_chunk *chunk, uint64_t index,
			 uint64_t file_size)
{
	uint64_t full = full_bytes(store, index, file_size);

	if (chunk->checksum == CHUNK_ABSENT)
		return 0;
	return chunk->sparse_bytes ? store_blocks(store, MIN(chunk->sparse_bytes, full)) : full;
}

/* Reading */

static int load_chunks(struct copy *copy, uint64_t first, const struct meta_chunk *chunks,
		       uint64_t count, uint64_t verified)
{
	for (uint64_t i = 0; i < count; i++) {
		struct chunk chunk = { chunks[i].checksum, bytes_of(copy->store, &chunks[i],
								    first + i, copy_size(copy)) };

		if (chunk.checksum == CHUNK_ABSENT)
			continue;
		if (!chunk.bytes || chunk.checksum == CHUNK_EDITED)
			return -EUCLEAN;
		if (map_set_data(&copy->map, first + i, chunk, verified) < 0)
			return -ENOMEM;
	}
	return 0;
}

static int load_extent(void *context, const struct meta_extent *extent)
{
	struct copy *copy = context;

	if (extent->serial != copy->record.serial)
		return 0;
	return load_chunks(copy, extent_first_chunk(extent->number), extent->chunks,
			   extent_chunk_count(extent->number), extent->verified);
}

static int load_holes(struct copy *copy)
{
	struct meta_hole *holes = NULL;
	ssize_t count = meta_holes_get(copy->store->meta, copy->id, copy->record.serial, &holes);
	int error = count == -ENOENT ? -EUCLEAN : (int)MIN(count, 0);

	for (ssize_t i = 0; i < count && !error; i++) {
		if (holes[i].first >= holes[i].end || holes[i].end > chunk_count(copy_size(copy)) ||
		    map_next_present(&copy->map, holes[i].first) < holes[i].end)
			error = -EUCLEAN;
		else
			error = map_add_holes(&copy->map, holes[i].first, holes[i].end);
	}
	free(holes);
	return error;
}

static int load_parts(struct copy *copy)
{
	const struct meta_copy *record = &copy->record;
	int error = 0;

	if (record->extent_count)
		error = meta_extent_scan(copy->store->meta, copy->id, load_extent, copy);
	if (!error && record->extent_count && record->extent_count != copy->map.count)
		error = -EUCLEAN;
	return !error && record->has_holes ? load_holes(copy) : error;
}

int records_read(struct copy *copy)
{
	struct chunk_map *map = &copy->map;
	struct meta_chunk *chunks;
	ssize_t count = meta_copy_get(copy->store->meta, copy->id, &copy->record, &chunks);

	if (count < 0)
		return (int)count;

	int error = load_chunks(copy, 0, chunks, count, copy->record.verified);

	free(chunks);
	if (!error)
		error = load_parts(copy);
	if (error)
		return error;
	copy->divided = copy->record.extent_count;
	copy->all_verified = copy->record.verified;
	for (size_t i = 0; i < map->count; i++) {
		copy->all_verified = MIN(copy->all_verified, map->extents[i]->verified);
		map->extents[i]->recorded = copy->divided;
		map->extents[i]->reported_bytes = map->extents[i]->bytes;
	}
	map_forget_changes(map);
	map->holes_changed = false;
	return 0;
}

int64_t records_extent_bytes(struct store *store, uint64_t id)
{
	uint64_t number = extent_number_of(id);
	struct meta_extent extent;
	struct meta_copy record;
	int64_t bytes = 0;
	int error = (int)meta_copy_get(store->meta, file_id_of(id), &record, NULL)
			    ?: meta_extent_get(store->meta, file_id_of(id), number, &extent);

	assert_locked(&store->lock);
	if (error)
		return error == -ENOENT ? 0 : error;
	if (!record.extent_count || extent.serial != record.serial)
		return 0;
	for (uint64_t i = 0; i < extent_chunk_count(number); i++)
		bytes += (int64_t)bytes_of(store, &extent.chunks[i], extent_first_chunk(number) + i,
					   record.version.size);
	return bytes;
}

/* Writing */

static void describe_chunks(const struct copy *copy, uint64_t first, struct meta_chunk *chunks,
			    uint64_t count)
{
	for (uint64_t i = 0; i < count; i++) {
		struct chunk chunk = map_chunk(&copy->map, first + i);
		bool sparse = chunk.bytes < full_bytes(copy->store, first + i, copy_size(copy));

		chunks[i] = (struct meta_chunk){ chunk.checksum, sparse ? chunk.bytes : 0 };
	}
}

static void delete_removed_extents(struct meta_batch *batch, const struct copy *copy)
{
	const struct extent *extent;

	list_for_each(extent, &copy->map.removed, changed_link)
		meta_extent_delete(batch, copy->id, extent->number);
}

/* A write that fails may yet have taken effect, so the extents count as recorded beforehand. */
static void put_changed_extents(struct meta_batch *batch, struct copy *copy)
{
	struct extent *extent;

	list_for_each(extent, &copy->map.changed, changed_link) {
		struct meta_extent record = { .serial = copy->record.serial,
					      .number = extent->number,
					      .verified = extent->verified };

		describe_chunks(copy, extent_first_chunk(extent->number), record.chunks,
				extent_chunk_count(extent->number));
		meta_extent_put(batch, copy->id, &record);
		extent->recorded = true;
	}
}

static void put_holes(struct meta_batch *batch, struct copy *copy)
{
	const struct chunk_map *map = &copy->map;

	if (map->hole_count)
		meta_holes_put(batch, copy->id, copy->record.serial, map->holes, map->hole_count);
	else if (copy->record.has_holes)
		meta_extent_delete(batch, copy->id, META_HOLES);
	copy->record.has_holes = map->hole_count;
}

static int put_copy(struct meta_batch *batch, struct copy *copy, bool with_holes)
{
	struct meta_copy *record = &copy->record;
	uint64_t count = copy->divided ? 0 : map_data_end(&copy->map);
	struct meta_chunk *chunks = calloc(count + 1, sizeof(*chunks));

	record->extent_count = copy->divided ? copy->map.count : 0;
	if (!chunks)
		return -ENOMEM;
	describe_chunks(copy, 0, chunks, count);
	record->complete_sparse = copy_is_complete(copy) && record->bytes < copy_size(copy) &&
				  (with_holes || !copy->map.holes_changed);
	meta_copy_put(batch, copy->id, record, chunks, count);
	free(chunks);
	return 0;
}

int records_write(struct copy *copy, bool with_holes)
{
	struct chunk_map *map = &copy->map;
	struct meta_batch batch;

	assert_locked(&copy->store->lock);
	assert(!map->edited_chunks);
	meta_batch_begin(copy->store->meta, &batch);
	delete_removed_extents(&batch, copy);
	if (copy->divided)
		put_changed_extents(&batch, copy);
	if (with_holes && map->holes_changed)
		put_holes(&batch, copy);

	int error = meta_batch_end(&batch, put_copy(&batch, copy, with_holes));

	if (error)
		return error;
	map_forget_changes(map);
	map->holes_changed &= !with_holes;
	return 0;
}

bool records_have_parts(const struct copy *copy)
{
	return copy->record.has_holes || copy->record.extent_count ||
	       !list_empty(&copy->map.removed);
}

int records_erase(struct copy *copy)
{
	struct chunk_map *map = &copy->map;
	struct meta_batch batch;

	assert_locked(&copy->store->lock);
	meta_batch_begin(copy->store->meta, &batch);
	meta_copy_delete_in(&batch, copy->id);
	delete_removed_extents(&batch, copy);
	for (size_t i = 0; i < map->count; i++) {
		if (map->extents[i]->recorded)
			meta_extent_delete(&batch, copy->id, map->extents[i]->number);
		map->extents[i]->recorded = false;
	}
	if (copy->record.has_holes)
		meta_extent_delete(&batch, copy->id, META_HOLES);
	map_forget_changes(map);
	copy->record.has_holes = false;
	copy->record.extent_count = 0;
	return meta_batch_end(&batch, 0);
}
