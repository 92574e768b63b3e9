/*
 * Which chunks of a file a copy has. A chunk is absent, or holds data, or is a hole: it is known to
 * be all zeros, and takes no space. The map's size follows what is cached, not the file's size.
 * These functions use no lock.
 */
#pragma once

#include <larder/base/list.h>
#include <larder/chunks/chunk.h>
#include <larder/meta/copies.h>

#define NO_CHUNK UINT64_MAX
/* Runs of holes in one file. */
#define MAX_HOLES 8192

struct chunk {
	uint64_t checksum; /* CHUNK_ABSENT unless the chunk holds data */
	uint64_t bytes;	   /* on disk */
};

/* The chunks with data in one EXTENT_SIZE of the file. There is at least one. */
struct extent {
	uint64_t number;
	uint64_t verified;	  /* an id from when the chunks last matched their checksums */
	uint64_t bytes;		  /* on disk */
	uint64_t reported_bytes;  /* `bytes` as of the last size event */
	uint64_t read_ahead_at;	  /* copy.stored when a chunk was last read ahead, or 0 */
	struct list changed_link; /* in chunk_map.changed or chunk_map.removed */
	bool recorded;		  /* the database may hold a record of this extent */
	struct chunk chunks[META_EXTENT_CHUNKS];
};

struct chunk_map {
	struct extent **extents; /* in order of number */
	size_t count, capacity;
	struct meta_hole *holes; /* in order; no two touch */
	size_t hole_count;

	uint64_t data_chunks, hole_chunks;
	uint64_t edited_chunks; /* those whose checksum is CHUNK_EDITED */
	uint64_t bytes;		/* of all extents */

	/* What differs from the records. */
	struct list changed;
	struct list removed; /* recorded extents that have lost their last chunk */
	bool holes_changed;
};

void map_init(struct chunk_map *map);
/* Frees all that the map holds, and leaves it empty. */
void map_finish(struct chunk_map *map);

/* Returns the extent with this number, or NULL. */
struct extent *map_extent(const struct chunk_map *map, uint64_t number);
/* Returns the first extent with this number or a higher one, or NULL. */
struct extent *map_next_extent(const struct chunk_map *map, uint64_t number);

/* Returns zeros for a chunk that holds no data. */
struct chunk map_chunk(const struct chunk_map *map, uint64_t index);
/* Returns the first run of holes that ends after the chunk `index`, or NULL. */
const struct meta_hole *map_next_hole(const struct chunk_map *map, uint64_t index);
bool map_is_hole(const struct chunk_map *map, uint64_t index);

/* Each returns the first such chunk from `index` on, or NO_CHUNK. Present is data or a hole. */
uint64_t map_next_data(const struct chunk_map *map, uint64_t index);
uint64_t map_next_present(const struct chunk_map *map, uint64_t index);
/* Returns the first absent chunk from `index` on, which may lie past the end of the file. */
uint64_t map_next_absent(const struct chunk_map *map, uint64_t index);
/* Each returns the chunk after the last one that holds data, or that is present. */
uint64_t map_data_end(const struct chunk_map *map);
uint64_t map_end(const struct chunk_map *map);

/*
 * Makes a chunk hold data, which cannot fail if it does already. If that takes a new extent, the
 * extent gets `verified`.
 */
int map_set_data(struct chunk_map *map, uint64_t index, struct chunk chunk, uint64_t verified);
/* Makes holes of absent chunks. Returns -ENOSPC or -ENOMEM, and changes nothing, if it cannot. */
int map_add_holes(struct chunk_map *map, uint64_t first, uint64_t end);
/* Makes the chunks absent. If a run of holes cannot be split, the rest of that run goes too. */
void map_clear(struct chunk_map *map, uint64_t first, uint64_t end);

/* Puts an extent on the list of changed ones. */
void map_mark_changed(struct chunk_map *map, struct extent *extent);
/* Empties the lists of changed and removed extents. */
void map_forget_changes(struct chunk_map *map);
