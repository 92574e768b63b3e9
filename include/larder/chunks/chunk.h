/*
 * The module chunks is the layout of a copy: how a file is cut into chunks (this header) and into
 * extents (extent.h), which chunks a copy has (chunk_map.h), and the file that holds them (disk.h).
 * It takes no lock and makes no decision; the store does both.
 *
 * Chunks are 128, 128, 256 and 512 KiB, so that the first byte comes soon, and then 1 MiB each.
 * This is part of the cache's format.
 */
#pragma once

#include <stdint.h>
#include <xxhash.h>

#include <larder/chunks/extent.h>

#define CHUNK_MIN    (128 * KIB)
#define CHUNK_MAX    MIB
#define SMALL_CHUNKS 4

/* Values that a record holds instead of a checksum. chunk_checksum() never returns them. */
#define CHUNK_ABSENT 0
#define CHUNK_EDITED 1 /* present, and its checksum is still to be taken */

static inline uint64_t chunk_start(uint64_t index)
{
	if (index >= SMALL_CHUNKS)
		return (index - SMALL_CHUNKS + 1) * CHUNK_MAX;
	return index ? CHUNK_MIN << (index - 1) : 0;
}

static inline uint64_t chunk_at(uint64_t offset)
{
	uint64_t index = 0;

	if (offset >= CHUNK_MAX)
		return offset / CHUNK_MAX + SMALL_CHUNKS - 1;
	while (offset >= chunk_start(index + 1))
		index++;
	return index;
}

static inline uint64_t chunk_count(uint64_t file_size)
{
	return file_size ? chunk_at(file_size - 1) + 1 : 0;
}

/* Returns 0 for a chunk that lies past the end of the file. */
static inline size_t chunk_length(uint64_t index, uint64_t file_size)
{
	return MIN(chunk_start(index + 1), file_size) - MIN(chunk_start(index), file_size);
}

static inline uint64_t extent_of_chunk(uint64_t index)
{
	return chunk_start(index) / EXTENT_SIZE;
}

static inline uint64_t extent_first_chunk(uint64_t number)
{
	return chunk_at(number * EXTENT_SIZE);
}

static inline uint64_t extent_chunk_count(uint64_t number)
{
	return extent_first_chunk(number + 1) - extent_first_chunk(number);
}

static inline uint64_t chunk_checksum(const void *bytes, size_t count)
{
	uint64_t checksum = XXH3_64bits(bytes, count);

	return MAX(checksum, CHUNK_EDITED + 1);
}
