#include <larder/chunks/map_records.h>

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#include <larder/base/util.h>
#include <larder/chunks/extent.h>

static uint64_t full_bytes(uint64_t block_size, uint64_t index, uint64_t file_size)
{
	return round_up(chunk_length(index, file_size), block_size);
}

/* A cache may have been moved to a filesystem with other blocks. */
static uint64_t bytes_of(uint64_t block_size, const struct meta_chunk *chunk, uint64_t index,
			 uint64_t file_size)
{
	uint64_t full = full_bytes(block_size, index, file_size);

	if (chunk->checksum == CHUNK_ABSENT)
		return 0;
	return chunk->sparse_bytes ? round_up(MIN(chunk->sparse_bytes, full), block_size) : full;
}

/* Reading */

static int load_chunks(struct map_records *copy, uint64_t first, const struct meta_chunk *chunks,
		       uint64_t count, uint64_t verified)
{
	for (uint64_t i = 0; i < count; i++) {
		struct chunk chunk = { chunks[i].checksum,
				       bytes_of(copy->block_size, &chunks[i], first + i,
						copy->record->version.size) };

		if (chunk.checksum == CHUNK_ABSENT)
			continue;
		if (!chunk.bytes || chunk.checksum == CHUNK_EDITED)
			return -EUCLEAN;
		if (map_set_data(copy->map, first + i, chunk, verified) < 0)
			return -ENOMEM;
	}
	return 0;
}

static int load_extent(void *context, const struct meta_extent *extent)
{
	struct map_records *copy = context;

	if (extent->serial != copy->record->serial)
		return 0;
	return load_chunks(copy, extent_first_chunk(extent->number), extent->chunks,
			   extent_chunk_count(extent->number), extent->verified);
}

static int load_holes(struct map_records *copy)
{
	struct meta_hole *holes = NULL;
	ssize_t count = meta_holes_get(copy->meta, copy->id, copy->record->serial, &holes);
	int error = count == -ENOENT ? -EUCLEAN : (int)MIN(count, 0);

	for (ssize_t i = 0; i < count && !error; i++) {
		if (holes[i].first >= holes[i].end ||
		    holes[i].end > chunk_count(copy->record->version.size) ||
		    map_next_present(copy->map, holes[i].first) < holes[i].end)
			error = -EUCLEAN;
		else
			error = map_add_holes(copy->map, holes[i].first, holes[i].end);
	}
	free(holes);
	return error;
}

static int load_parts(struct map_records *copy)
{
	const struct meta_copy *record = copy->record;
	int error = 0;

	if (record->extent_count)
		error = meta_extent_scan(copy->meta, copy->id, load_extent, copy);
	if (!error && record->extent_count && record->extent_count != copy->map->count)
		error = -EUCLEAN;
	return !error && record->has_holes ? load_holes(copy) : error;
}

int map_records_read(struct map_records *copy)
{
	struct chunk_map *map = copy->map;
	struct meta_chunk *chunks;
	ssize_t count = meta_copy_get(copy->meta, copy->id, copy->record, &chunks);

	if (count < 0)
		return (int)count;

	int error = load_chunks(copy, 0, chunks, count, copy->record->verified);

	free(chunks);
	if (!error)
		error = load_parts(copy);
	if (error)
		return error;
	for (size_t i = 0; i < map->count; i++) {
		map->extents[i]->recorded = copy->record->extent_count;
		map->extents[i]->reported_bytes = map->extents[i]->bytes;
	}
	map_forget_changes(map);
	map->holes_changed = false;
	return 0;
}

int64_t map_records_extent_bytes(struct meta *meta, uint64_t block_size, uint64_t id)
{
	uint64_t number = extent_number_of(id);
	struct meta_extent extent;
	struct meta_copy record;
	int64_t bytes = 0;
	int error = (int)meta_copy_get(meta, file_id_of(id), &record, NULL)
			    ?: meta_extent_get(meta, file_id_of(id), number, &extent);

	if (error)
		return error == -ENOENT ? 0 : error;
	if (!record.extent_count || extent.serial != record.serial)
		return 0;
	for (uint64_t i = 0; i < extent_chunk_count(number); i++)
		bytes += (int64_t)bytes_of(block_size, &extent.chunks[i],
					   extent_first_chunk(number) + i, record.version.size);
	return bytes;
}

/* Writing */

static void describe_chunks(const struct map_records *copy, uint64_t first,
			    struct meta_chunk *chunks, uint64_t count)
{
	for (uint64_t i = 0; i < count; i++) {
		struct chunk chunk = map_chunk(copy->map, first + i);
		bool sparse = chunk.bytes <
			      full_bytes(copy->block_size, first + i, copy->record->version.size);

		chunks[i] = (struct meta_chunk){ chunk.checksum, sparse ? chunk.bytes : 0 };
	}
}

static void delete_removed_extents(struct meta_batch *batch, const struct map_records *copy)
{
	const struct extent *extent;

	list_for_each(extent, &copy->map->removed, changed_link)
		meta_extent_delete(batch, copy->id, extent->number);
}

/* A write that fails may yet have taken effect, so the extents count as recorded beforehand. */
static void put_changed_extents(struct meta_batch *batch, struct map_records *copy)
{
	struct extent *extent;

	list_for_each(extent, &copy->map->changed, changed_link) {
		struct meta_extent record = { .serial = copy->record->serial,
					      .number = extent->number,
					      .verified = extent->verified };

		describe_chunks(copy, extent_first_chunk(extent->number), record.chunks,
				extent_chunk_count(extent->number));
		meta_extent_put(batch, copy->id, &record);
		extent->recorded = true;
	}
}

static void put_holes(struct meta_batch *batch, struct map_records *copy)
{
	const struct chunk_map *map = copy->map;

	if (map->hole_count)
		meta_holes_put(batch, copy->id, copy->record->serial, map->holes, map->hole_count);
	else if (copy->record->has_holes)
		meta_extent_delete(batch, copy->id, META_HOLES);
	copy->record->has_holes = map->hole_count;
}

static int put_copy(struct meta_batch *batch, struct map_records *copy)
{
	struct meta_copy *record = copy->record;
	uint64_t count = copy->divided ? 0 : map_data_end(copy->map);
	struct meta_chunk *chunks = calloc(count + 1, sizeof(*chunks));

	record->extent_count = copy->divided ? copy->map->count : 0;
	if (!chunks)
		return -ENOMEM;
	describe_chunks(copy, 0, chunks, count);
	meta_copy_put(batch, copy->id, record, chunks, count);
	free(chunks);
	return 0;
}

int map_records_write(struct map_records *copy, bool with_holes)
{
	struct chunk_map *map = copy->map;
	struct meta_batch batch;

	assert(!map->edited_chunks);
	meta_batch_begin(copy->meta, &batch);
	delete_removed_extents(&batch, copy);
	if (copy->divided)
		put_changed_extents(&batch, copy);
	if (with_holes && map->holes_changed)
		put_holes(&batch, copy);

	int error = meta_batch_end(&batch, put_copy(&batch, copy));

	if (error)
		return error;
	map_forget_changes(map);
	map->holes_changed &= !with_holes;
	return 0;
}

int map_records_erase(struct map_records *copy)
{
	struct chunk_map *map = copy->map;
	struct meta_batch batch;

	meta_batch_begin(copy->meta, &batch);
	meta_copy_delete_in(&batch, copy->id);
	delete_removed_extents(&batch, copy);
	for (size_t i = 0; i < map->count; i++) {
		if (map->extents[i]->recorded)
			meta_extent_delete(&batch, copy->id, map->extents[i]->number);
		map->extents[i]->recorded = false;
	}
	if (copy->record->has_holes)
		meta_extent_delete(&batch, copy->id, META_HOLES);
	map_forget_changes(map);
	copy->record->has_holes = false;
	copy->record->extent_count = 0;
	return meta_batch_end(&batch, 0);
}
