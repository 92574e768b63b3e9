/* An evicted object on its way to the tier. It has one owner, and no function here takes a lock. */
#pragma once

#include <larder/base/list.h>
#include <larder/base/version.h>
#include <larder/chunks/chunk_map.h>
#include <larder/chunks/disk.h>

/* An evicted object whose bytes are in RAM. It takes no space on the disk. */
struct evicted_copy {
	struct list link; /* for the owner's use */
	uint64_t id;
	uint64_t bytes;	 /* that it took on disk */
	uint64_t memory; /* that its chunks take in RAM */
	struct version version;
};

/* Takes one chunk of the file `id`, whose bytes are borrowed. Returns whether to go on. */
typedef bool evicted_chunk_fn(void *context, uint64_t id, const struct version *version,
			      uint64_t offset, size_t count, const char *bytes);

/* Notes which chunks the file or extent `id` has. NULL if there is no memory for them. */
struct evicted_copy *evicted_copy_new(const struct chunk_map *map, uint64_t id,
				      const struct version *version);
/* Reads the chunks into RAM. Call without the store lock. */
void evicted_copy_load(struct evicted_copy *copy, const struct disk_file *source);
/* Passes each chunk to `take`, up to the first that fails its checksum. Call without the store
 * lock. */
void evicted_copy_read(const struct evicted_copy *copy, evicted_chunk_fn *take, void *context);
void evicted_copy_free(struct evicted_copy *copy);
