/* Evicts the file or extent that the evictor has chosen, and reads it into RAM for demotion. */
#include "store.h"

#include <stdlib.h>

#include "extents.h"

/* Only a prefetched file is evicted in one piece when it is larger than this. */
#define MAX_KEPT (64 * MIB)

struct evicted_chunk {
	uint64_t number, checksum;
	char *bytes; /* NULL if the chunk could not be read */
};

/* In RAM, because on the disk an evicted file would still take its part of cache.size. */
struct evicted_file {
	struct evicted_copy copy;
	size_t count;
	struct evicted_chunk chunks[];
};

static bool has_checksum(const struct copy *copy, uint64_t chunk)
{
	return map_chunk(&copy->map, chunk).checksum > CHUNK_EDITED;
}

/* Describes the chunks from `first` up to `end`. Returns NULL if there is no memory for them. */
static struct evicted_file *describe(const struct copy *copy, uint64_t id, uint64_t first,
				     uint64_t end)
{
	struct evicted_file *file =
		chunk_start(end) - chunk_start(first) > MAX_KEPT
			? NULL
			: malloc(sizeof(*file) + (end - first) * sizeof(*file->chunks));

	if (!file)
		return NULL;
	*file = (struct evicted_file){ .copy = { .id = id, .version = copy->record.version } };
	for (uint64_t i = first; i < end; i++) {
		file->copy.bytes += map_chunk(&copy->map, i).bytes;
		if (!has_checksum(copy, i))
			continue;
		file->chunks[file->count++] =
			(struct evicted_chunk){ i, .checksum = map_chunk(&copy->map, i).checksum };
		file->copy.memory += chunk_length(i, file->copy.version.size);
	}
	return file;
}

static void read_chunk(struct evicted_chunk *chunk, const struct disk_file *file, uint64_t size)
{
	size_t count = chunk_length(chunk->number, size);

	chunk->bytes = malloc(count);
	if (chunk->bytes && disk_read(file, chunk->bytes, count, chunk_start(chunk->number)) < 0) {
		free(chunk->bytes);
		chunk->bytes = NULL;
	}
}

/* Returns NULL on failure. Releases the lock meanwhile. */
static struct evicted_copy *keep_readable(const struct copy *copy, uint64_t id)
{
	struct disk_file file = copy_file(copy);
	uint64_t number = extent_number_of(id);
	struct evicted_file *evicted = is_extent_id(id)
					       ? describe(copy, id, extent_first_chunk(number),
							  extent_first_chunk(number + 1))
					       : describe(copy, id, 0, map_data_end(&copy->map));

	if (!evicted)
		return NULL;
	lock_release(&copy->store->lock);
	for (size_t i = 0; i < evicted->count; i++)
		read_chunk(&evicted->chunks[i], &file, evicted->copy.version.size);
	lock_acquire(&copy->store->lock);
	return &evicted->copy;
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

void evicted_copy_read(const struct evicted_copy *copy, evicted_chunk_fn *take, void *context)
{
	const struct evicted_file *file = container_of(copy, struct evicted_file, copy);

	assert_unlocked(LOCK_STORE);
	for (size_t i = 0; i < file->count; i++) {
		const struct evicted_chunk *chunk = &file->chunks[i];
		size_t count = chunk_length(chunk->number, copy->version.size);

		if (!chunk->bytes || chunk_checksum(chunk->bytes, count) != chunk->checksum ||
		    !take(context, file_id_of(copy->id), &copy->version, chunk_start(chunk->number),
			  count, chunk->bytes))
			break;
	}
}

void evicted_copy_free(struct evicted_copy *copy)
{
	struct evicted_file *file = container_of(copy, struct evicted_file, copy);

	for (size_t i = 0; i < file->count; i++)
		free(file->chunks[i].bytes);
	free(file);
}
