/* Turns a copy's map of chunks into records, and back. These functions use no lock. */
#pragma once

#include <larder/chunks/chunk_map.h>

/* What the records of one copy are made from. */
struct map_records {
	struct meta *meta;
	uint64_t id;
	uint64_t block_size; /* of the cache's disk */
	struct meta_copy *record;
	struct chunk_map *map;
	bool divided; /* each extent is to have a record of its own */
};

/* Fills the record, and the map, which must be empty. -EUCLEAN if the records do not agree. */
int map_records_read(struct map_records *copy);
/* Writes the record, and the extents that have changed: all or nothing. */
int map_records_write(struct map_records *copy, bool with_holes);
int map_records_erase(struct map_records *copy);
/* The bytes on disk that the records give for the extent `id`; 0 if they have none. */
int64_t map_records_extent_bytes(struct meta *meta, uint64_t block_size, uint64_t id);
