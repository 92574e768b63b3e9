/*
 * A copy serves one file's bytes: from the cache's disk where they are present, and otherwise by
 * fetching chunks from a source. A file that cannot be kept has a copy too, which streams it.
 *
 * A copy is open to one user at a time, who may call on any thread. A function that is said to
 * block waits for the disk or for the source. The others are quick, and call no function of the
 * source but hold().
 */
#pragma once

#include <larder/backing/backing.h>
#include <larder/base/util.h>
#include <larder/base/version.h>
#include <larder/chunks/chunk.h>
#include <larder/store/store.h>

struct copy;

/*
 * A file up to this size is fetched in one read, so its copy cannot be a mix of versions. It must
 * not exceed BACKING_UNSPLIT_READ.
 */
#define COPY_FIRST_CHUNK CHUNK_MIN
/* NOLINTNEXTLINE(misc-redundant-expression): the two are equal today, but may move apart */
_Static_assert(COPY_FIRST_CHUNK <= BACKING_UNSPLIT_READ, "the first chunk must come in one read");

/* A file up to this size is fetched whole at its first read. */
#define COPY_SMALL_FILE MIB
/* Up to this size, a few scattered reads are enough to have a file fetched whole. */
#define COPY_MEDIUM_FILE (16 * MIB)

/* Supplies the bytes that a copy lacks. The copy must stay open between hold() and release(). */
struct copy_source {
	/* Called for each fetch, under the store lock. It must not block or call into the store. */
	void (*hold)(struct copy_source *source);
	/* Ends one hold. No lock of the store is held, so this may close the copy. */
	void (*release)(struct copy_source *source);
	/*
	 * Must fail unless the bytes are of the copy's version, or of the user's own edits to that
	 * version, or the copy streams. The store frees `data->bytes`.
	 */
	int (*read)(struct copy_source *source, uint64_t offset, size_t count,
		    struct backing_data *data);
	/* A file of several chunks is now complete. Drop the copy if the file changed meanwhile. */
	void (*confirm)(struct copy_source *source);
	/*
	 * Returns where the hole at `offset` ends in the copy's version, or -ENXIO at the end of
	 * the file. Called only after a read that reported nothing but a hole.
	 */
	int64_t (*find_data)(struct copy_source *source, uint64_t offset);
};

enum copy_state {
	COPY_ABSENT,
	COPY_PARTIAL,
	COPY_COMPLETE
};

/* Tells how much of a file is cached. A closed copy of another version is dropped. */
enum copy_state copy_state_of(struct store *store, uint64_t id, const struct version *version);
/* Whether the file has a copy, open or closed. True also if its record cannot be read. */
bool copy_exists(struct store *store, uint64_t id);
/* Returns how many of the file's bytes are cached, holes included. */
uint64_t copy_bytes_of(struct store *store, uint64_t id);
/* Takes the file out of the cache. A copy that is open serves its user until it is closed. */
void copy_drop(struct store *store, uint64_t id);

/* Opens the file's copy, or an empty one. What is cached for another version is dropped. */
int copy_open(struct store *store, uint64_t id, const struct version *version,
	      struct copy_source *source, struct copy **copy);
/* Call only once the source is no longer held. A copy with unfinished edits is dropped. */
void copy_close(struct copy *copy);

/* Call when the file's first handle opens. */
void copy_activate(struct copy *copy);
/*
 * Call when the file's last handle closes. If its readers have earned the whole file, the fill goes
 * on in the background. Otherwise the fetches that have not started are cancelled.
 */
void copy_deactivate(struct copy *copy);

struct copy_status {
	bool complete;
	bool filling;	 /* the rest of the file is being fetched in the background */
	bool unprepared; /* copy_prepare() has work to do */
	uint64_t serial; /* changes whenever the cached bytes are thrown away */
};

struct copy_status copy_status(struct copy *copy);

/* Verifies the checksums if that is due, and waits briefly for a running confirm(). Blocks. */
void copy_prepare(struct copy *copy);

/* Assigns the copy to the partition with this tag. A new copy is in the default partition. */
void copy_set_partition(struct copy *copy, uint32_t tag);

/* Tells how much of the file may be holes, by its attributes. This is only a hint. */
void copy_expect_holes(struct copy *copy, uint64_t bytes);

/*
 * Reports an open for reading to the evictor. Call it before any wait for the file, so that the
 * files that follow can be prefetched meanwhile. Returns whether the open is a miss, or the first
 * open of a prefetched file.
 */
bool copy_note_access(struct copy *copy, bool hit, uint32_t reader, uint32_t group);
/* Counts an open for reading in the stats. Call it once the open has succeeded. */
void copy_count_open(struct copy *copy, bool hit);
/* Counts in the stats bytes that the user has read from the backing mount by itself. */
void copy_count_fetched(struct copy *copy, uint64_t bytes);

/*
 * Fetches all that is missing, behind the reads that clients wait for. Returns -ENOSPC if not all
 * of it can be kept. With `prefetch`, the file counts as prefetched until its next access. Blocks.
 */
int copy_fetch(struct copy *copy, bool prefetch);

/* Returns the bytes read, which fall short of `count` only at the end of the file. Blocks. */
ssize_t copy_read(struct copy *copy, void *buffer, size_t count, uint64_t offset);

/* Opens the copy's file, for the caller to close. -ENODATA if it is empty or partial. Blocks. */
int copy_open_file(struct copy *copy);

/*
 * Reads the cached chunks from the source again. Returns 1 if all match their checksums, 0 if one
 * differs, and -EAGAIN if the copy is being edited or was reset meanwhile. Blocks.
 */
int copy_compare(struct copy *copy);

/* Throws the bytes away and sets the file's size. With `stream`, none are kept until the close. */
void copy_discard(struct copy *copy, uint64_t size, bool stream);

/*
 * Call this before a change of the user's own goes to the backing mount, so that a crash forgets
 * the copy. Returns whether there was a record to delete.
 */
bool copy_begin_edits(struct copy *copy);
/* Repeats on the copy a write that the backing mount has accepted. Blocks. */
void copy_write(struct copy *copy, const void *bytes, size_t count, uint64_t offset);
/* Repeats on the copy a change of size that the backing mount has accepted. Blocks. */
void copy_resize(struct copy *copy, uint64_t size);
/* Repeats on the copy the zeroing of a range. The file's size does not change. Blocks. */
void copy_zero(struct copy *copy, uint64_t offset, uint64_t count);
/* Names the version that the edits have led to. `final` says that no more edits are to come. */
void copy_set_version(struct copy *copy, const struct version *version, bool final);

/* Ends all fetching for good, and blocks until no source is held. Deactivate every copy first. */
void copy_halt_all(struct store *store);
