/* Evicts the file or extent that the evictor has chosen, and keeps it readable for demotion. */
#include "store.h"

#include <stdlib.h>
#include <unistd.h>

#include "extents.h"

struct evicted_file {
	struct evicted_copy copy;
	int fd; /* has the chunks at their offsets in the file */
	uint64_t first_chunk, chunk_count;
	uint64_t checksums[];
};

/* Describes the chunks from `first` up to `end`. Returns NULL without memory. */
static struct evicted_file *describe(const struct copy *copy, uint64_t id, uint64_t first,
				     uint64_t end)
{
	struct evicted_file *file = malloc(sizeof(*file) + (end - first) * sizeof(uint64_t));

	if (!file)
		return NULL;
	*file = (struct evicted_file){ .copy = { .id = id, .version = copy->record.version },
				       .first_chunk = first,
				       .chunk_count = end - first };
	for (uint64_t i = first; i < end; i++) {
		file->checksums[i - first] = map_chunk(&copy->map, i).checksum;
		file->copy.bytes += map_chunk(&copy->map, i).bytes;
	}
	return file;
}

/*
 * A whole file stays readable through a descriptor. An extent is about to be punched out, so it is
 * copied. Returns NULL on any failure. Releases the lock meanwhile.
 */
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
	evicted->fd = is_extent_id(id) ? disk_open_excerpt(&file, number * EXTENT_SIZE, EXTENT_SIZE)
				       : disk_open(&file);
	lock_acquire(&copy->store->lock);

	if (evicted->fd >= 0)
		return &evicted->copy;
	free(evicted);
	return NULL;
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
		lock_release(&store->lock);
		evicted_copy_close(readable);
		lock_acquire(&store->lock);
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
	char *buffer = malloc(CHUNK_MAX);

	assert_unlocked(LOCK_STORE);
	for (uint64_t i = 0; buffer && i < file->chunk_count; i++) {
		uint64_t offset = chunk_start(file->first_chunk + i);
		size_t count = chunk_length(file->first_chunk + i, copy->version.size);

		if (file->checksums[i] <= CHUNK_EDITED)
			continue;
		if (pread(file->fd, buffer, count, (off_t)offset) != (ssize_t)count ||
		    chunk_checksum(buffer, count) != file->checksums[i] ||
		    !take(context, file_id_of(copy->id), &copy->version, offset, count, buffer))
			break;
	}
	free(buffer);
}

void evicted_copy_close(struct evicted_copy *copy)
{
	struct evicted_file *file = container_of(copy, struct evicted_file, copy);

	assert_unlocked(LOCK_STORE);
	close(file->fd);
	free(file);
}
