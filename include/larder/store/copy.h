/*
 * One file's bytes: read from the SSD where they are there, and fetched in chunks where not. A file
 * that cannot be kept has a copy all the same, which streams it.
 *
 * A copy is open to one user at a time, who may call on any thread. Functions marked "blocks" wait
 * for the disk or for the source; the others are quick, and never call the source except to hold
 * it.
 */
#pragma once

#include <larder/backing/backing.h>
#include <larder/base/version.h>
#include <larder/store/store.h>

struct copy;

/* Where missing bytes come from. Background work holds its source; a held copy stays open. */
struct copy_source {
	void (*hold)(struct copy_source *source); /* must not block or call into the store */
	void (*release)(struct copy_source *source);
	/* Fails unless the bytes are of the copy's version, or of the user's own edits to it. */
	int (*read)(struct copy_source *source, uint64_t offset, size_t count,
		    struct backing_data *data);
	/* A fetch of several chunks is complete: drop the copy if the file changed meanwhile. */
	void (*confirm)(struct copy_source *source);
};

enum copy_state {
	COPY_ABSENT,
	COPY_PARTIAL,
	COPY_COMPLETE
};

/* These act by id, whether or not the copy is open. */
enum copy_state copy_state_of(struct store *store, uint64_t id, const struct version *version);
bool copy_exists(struct store *store, uint64_t id);	  /* true if in doubt */
uint64_t copy_bytes_of(struct store *store, uint64_t id); /* on disk */
/* Takes it out of the cache. If it is open, it serves its user until closed. */
void copy_drop(struct store *store, uint64_t id);

/* What is cached for another version is dropped. An open copy is never evicted. */
int copy_open(struct store *store, uint64_t id, const struct version *version,
	      struct copy_source *source, struct copy **copy);
/* Only once the source is no longer held. */
void copy_close(struct copy *copy);

/* The first client came, or the last one left: a file that was only peeked at stops fetching. */
void copy_activate(struct copy *copy);
void copy_deactivate(struct copy *copy);

struct copy_status {
	bool complete;
	bool unprepared; /* copy_prepare() has work to do */
	uint64_t serial; /* changes whenever the cached bytes are thrown away */
};

struct copy_status copy_status(struct copy *copy);

/* Blocks. Checks the checksums if they are due, and gives a confirmation a moment to finish. */
void copy_prepare(struct copy *copy);

/* The partition of the open that follows, by its tag. Until this is called, the default. */
void copy_set_partition(struct copy *copy, uint32_t tag);

/*
 * Tells the engine of an open for reading, before any wait for the file, so that what follows it
 * can be on its way meanwhile. Returns whether the file was missing, or is there only as a guess.
 */
bool copy_note_access(struct copy *copy, bool hit, uint32_t reader, uint32_t group);
/* Counts that open in the stats, once it has succeeded. */
void copy_count_open(struct copy *copy, bool hit);

/*
 * Blocks. Fetches what is missing, behind the reads that clients wait for. -ENOSPC if it cannot be
 * kept. A `guess` counts as one until the file's next access.
 */
int copy_fetch(struct copy *copy, bool guess);

/* Blocks. Short only at the end of the file. */
ssize_t copy_read(struct copy *copy, void *buffer, size_t count, uint64_t offset);

/* Blocks. A descriptor on a complete copy's file, for the caller to close. */
int copy_open_file(struct copy *copy);

/* Blocks. Fetches again what is cached: 1 if it is the same, 0 if it differs. */
int copy_compare(struct copy *copy);

/* Throws the bytes away; the file is now `size` long. With `stream`, it keeps none until closed. */
void copy_discard(struct copy *copy, uint64_t size, bool stream);

/*
 * The user's own changes. Begin before a change goes to the backing mount, so that a crash forgets
 * the copy; this returns whether there was anything to forget. Repeat the change here once it has
 * been accepted (these block). Then name the resulting version, `final` if no more is to come.
 */
bool copy_begin_edits(struct copy *copy);
void copy_write(struct copy *copy, const void *bytes, size_t count, uint64_t offset);
void copy_resize(struct copy *copy, uint64_t size);
void copy_zero(struct copy *copy, uint64_t offset, uint64_t count);
void copy_set_version(struct copy *copy, const struct version *version, bool final);

/* Blocks until no source is held any more. Every copy must be at rest. */
void copy_halt_all(struct store *store);
