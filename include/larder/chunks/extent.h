/*
 * A large file is divided into extents, which are evicted one by one. To the engine and in the
 * history, an extent is an object with an id of its own. The size and the ids are part of the
 * cache's format.
 */
#pragma once

#include <stdbool.h>

#include <larder/base/util.h>

#define EXTENT_SIZE (4 * MIB)

/* An extent's id is EXTENT_IDS + the file's id * EXTENTS_MAX + the extent's number in the file. */
#define EXTENT_IDS  ((uint64_t)1 << 62)
#define EXTENTS_MAX ((uint64_t)1 << 24)
/* A file with this id or a higher one cannot be divided. */
#define EXTENT_FILES_END (EXTENT_IDS / EXTENTS_MAX)

static inline uint64_t extent_id(uint64_t file, uint64_t number)
{
	return EXTENT_IDS + file * EXTENTS_MAX + number;
}

static inline bool is_extent_id(uint64_t id)
{
	return id >= EXTENT_IDS;
}

static inline uint64_t extent_number_of(uint64_t id)
{
	return id % EXTENTS_MAX;
}

/* Returns the id of the file that an object is, or is an extent of. */
static inline uint64_t file_id_of(uint64_t id)
{
	return is_extent_id(id) ? (id - EXTENT_IDS) / EXTENTS_MAX : id;
}
