/* The records of cached copies, and of their parts: extents and holes. meta.h has the rules. */
#pragma once

#include <larder/meta/meta.h>

/* Writes that take effect all together or not at all. A batch belongs to one thread. */
struct meta_batch {
	struct meta *meta;
	void *writes;
	int error;
};

void meta_batch_begin(struct meta *meta, struct meta_batch *batch);
/* Writes the batch, unless `error` is set or a step has failed, and frees it. Returns any error. */
int meta_batch_end(struct meta_batch *batch, int error);

struct meta_chunk {
	uint64_t checksum;     /* 0 if the chunk holds no data */
	uint64_t sparse_bytes; /* on disk, if zeros make that less than the length; otherwise 0 */
};

struct meta_copy {
	uint64_t serial;   /* names the copy's file in the cache directory */
	uint64_t verified; /* an id from when the copy last matched its checksums */
	uint64_t bytes;	   /* on disk */
	struct version version;
	uint32_t partition; /* the partition's tag at the last open before the save */
	uint64_t
		extent_count; /* of the records of extents; with 0, the chunks are in this record */
	bool has_holes;	      /* there is a record of holes */
	bool complete_sparse; /* the copy is complete, and smaller than its file */
};

/*
 * Returns how many chunks the record has, which the caller frees. If `chunks` is NULL, they are
 * left out and this returns 0.
 */
ssize_t meta_copy_get(struct meta *meta, uint64_t id, struct meta_copy *copy,
		      struct meta_chunk **chunks);
void meta_copy_put(struct meta_batch *batch, uint64_t id, const struct meta_copy *copy,
		   const struct meta_chunk *chunks, size_t count);
/* These delete the copy's own record, and leave those of its parts. */
int meta_copy_delete(struct meta *meta, uint64_t id);
void meta_copy_delete_in(struct meta_batch *batch, uint64_t id);

/* Visits the copies in order of id, starting at `from`. */
typedef int meta_copy_visitor(void *context, uint64_t id, const struct meta_copy *copy);
int meta_copy_scan(struct meta *meta, uint64_t from, meta_copy_visitor *visit, void *context);

/* The most chunks in one extent. */
#define META_EXTENT_CHUNKS 7
/* The number that meta_extent_delete() takes for the record of holes. Extents have lower ones. */
#define META_HOLES UINT32_MAX

struct meta_extent {
	uint64_t serial; /* of the copy */
	uint64_t number;
	uint64_t verified; /* as in struct meta_copy, which speaks only for the holes of its copy */
	struct meta_chunk chunks[META_EXTENT_CHUNKS];
};

int meta_extent_get(struct meta *meta, uint64_t id, uint64_t number, struct meta_extent *extent);
void meta_extent_put(struct meta_batch *batch, uint64_t id, const struct meta_extent *extent);
void meta_extent_delete(struct meta_batch *batch, uint64_t id, uint64_t number);

/* Visits a file's extents in order. A value other than 0 ends the scan and is returned. */
typedef int meta_extent_visitor(void *context, const struct meta_extent *extent);
int meta_extent_scan(struct meta *meta, uint64_t id, meta_extent_visitor *visit, void *context);

/* A run of chunks that are all zeros, from `first` up to `end`. */
struct meta_hole {
	uint32_t first, end;
};

/* Returns how many runs the copy with this serial has. The caller frees `*holes`. */
ssize_t meta_holes_get(struct meta *meta, uint64_t id, uint64_t serial, struct meta_hole **holes);
void meta_holes_put(struct meta_batch *batch, uint64_t id, uint64_t serial,
		    const struct meta_hole *holes, size_t count);

/* Finds the first file, from the id `from` on, that has a record of an extent or of holes. */
int meta_parts_next_file(struct meta *meta, uint64_t from, uint64_t *id);
/* Deletes a file's records of extents and holes, except those of the copy with this serial. */
void meta_parts_prune(struct meta *meta, uint64_t id, uint64_t kept_serial);
