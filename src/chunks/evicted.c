/* Holds the chunks of an evicted file or extent in RAM. */
#include <larder/chunks/evicted.h>

#include <stdlib.h>

#include <larder/base/lock.h>
#include <larder/base/util.h>
#include <larder/chunks/extent.h>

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

static bool has_checksum(const struct chunk_map *map, uint64_t chunk)
{
	return map_chunk(map, chunk).checksum > CHUNK_EDITED;
}

struct evicted_copy *evicted_copy_new(const struct chunk_map *map, uint64_t id,
				      const struct version *version)
{
	uint64_t number = extent_number_of(id);
	uint64_t first = is_extent_id(id) ? extent_first_chunk(number) : 0;
	uint64_t end = is_extent_id(id) ? extent_first_chunk(number + 1) : map_data_end(map);
	struct evicted_file *file =
		chunk_start(end) - chunk_start(first) > MAX_KEPT
			? NULL
			: malloc(sizeof(*file) + (end - first) * sizeof(*file->chunks));

	if (!file)
		return NULL;
	*file = (struct evicted_file){ .copy = { .id = id, .version = *version } };
	for (uint64_t i = first; i < end; i++) {
		file->copy.bytes += map_chunk(map, i).bytes;
		if (!has_checksum(map, i))
			continue;
		file->chunks[file->count++] =
			(struct evicted_chunk){ i, .checksum = map_chunk(map, i).checksum };
		file->copy.memory += chunk_length(i, file->copy.version.size);
	}
	return &file->copy;
}

static void read_chunk(struct evicted_chunk *chunk, const struct disk_file *file, uint64_t size)
{
	size_t count = chunk_length(chunk->number, size);

	chunk->bytes = count ? malloc(count) : NULL;
	if (chunk->bytes && disk_read(file, chunk->bytes, count, chunk_start(chunk->number)) < 0) {
		free(chunk->bytes);
		chunk->bytes = NULL;
	}
}

void evicted_copy_load(struct evicted_copy *copy, const struct disk_file *source)
{
	struct evicted_file *file = container_of(copy, struct evicted_file, copy);

	assert_unlocked(LOCK_STORE);
	for (size_t i = 0; i < file->count; i++)
		read_chunk(&file->chunks[i], source, copy->version.size);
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
