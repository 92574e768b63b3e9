/*
 * The cache that machines share, on memcached servers that are not trusted.
 *
 * A struct tier has a fixed list of servers, and an outbox of bytes that wait to be sent. A struct
 * tier_file names one version of one file, whose bytes are stored as encrypted items. A lease is a
 * short-lived item by which one machine tells the others that it is fetching a range.
 *
 * Invariants:
 * - Trouble with a server is a miss, never an error. A server that hangs is skipped until it
 *   answers again.
 * - No bytes are sent until the validator has confirmed their version, after they were offered.
 * - Only whole pieces of a file are sent, and the outbox is bounded.
 * - No thread waits for a server while it holds the tree lock, the store lock or a lock of this
 *   module.
 *
 * All functions are safe on any thread. Those marked "Blocks" may wait for servers.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#include <larder/base/problem.h>
#include <larder/base/version.h>
#include <larder/config/config.h>

struct tier;
struct tier_lease;

/* A keyed hash, which tells a server nothing. */
struct tier_name {
	unsigned char bytes[32];
};

/* One version of the file at one path. */
struct tier_file {
	struct tier_name name;
	uint64_t size;
	uint64_t id; /* for the caller's use; the tier passes it back to the validator */
};

struct tier_options {
	const struct config_tier *config;
	const char *namespace; /* overrides config->namespace, which may be empty */
	const char *reader;    /* the identity under which we read the backing mount */
};

/* False in a build without libmemcached or libsodium, where tier_create() fails. */
extern const bool tier_is_built;

/*
 * Blocks briefly. Returns -EINVAL for an unusable key file. A server that does not answer is tried
 * again later.
 */
int tier_create(const struct tier_options *options, struct tier **tier, struct problem *problem);
/*
 * Blocks for up to two seconds while the outbox drains, and ends all waits for leases. Accepts
 * NULL.
 */
void tier_begin_shutdown(struct tier *tier);
/* Blocks. The validator must have been removed. Accepts NULL. */
void tier_destroy(struct tier *tier);

/* Whether any server is worth asking. */
bool tier_is_up(struct tier *tier);

/* The name of one version of the file at `path`. The result's `id` is 0. */
struct tier_file tier_file_of(const struct tier *tier, const char *path,
			      const struct version *version);
bool tier_file_equal(const struct tier_file *a, const struct tier_file *b);

/* Bytes */

/* Some bytes of a file, none of them past its end. */
struct tier_range {
	struct tier_file file;
	uint64_t offset;
	size_t count;
	struct tier_lease *lease; /* NULL unless we hold the range's lease, which is then renewed */
};

/*
 * Blocks, also while another machine is fetching the range. The caller frees `*bytes`. After
 * -ENOENT we may hold the range's lease, so the caller must call tier_offer() or tier_withdraw().
 */
int tier_read(struct tier *tier, struct tier_range *range, char **bytes);
/*
 * Blocks. Reads a whole file, but only if every piece was shared by a machine with our `reader`
 * identity, and otherwise returns -ENOENT. The caller frees `*bytes`.
 */
int tier_read_as_reader(struct tier *tier, const struct tier_file *file, char **bytes);

/*
 * Copies the bytes into the outbox, to be sent once the validator confirms their version. If the
 * range is not whole chunks, or the outbox is full, this drops the bytes and blocks to release the
 * lease.
 */
void tier_offer(struct tier *tier, struct tier_range *range, const char *bytes);
/* Blocks until the outbox is half empty. False during shutdown, or if no server takes items. */
bool tier_await_room(struct tier *tier);
/* Blocks. Releases the lease of a range that will not be offered, if the range has one. */
void tier_withdraw(struct tier *tier, struct tier_range *range);

/*
 * A sender thread calls `is_current`, with no lock held, before it sends bytes of `file`. The
 * callback returns whether a check that starts now finds the file still at that version.
 */
struct tier_validator {
	void *context;
	bool (*is_current)(void *context, const struct tier_file *file);
};

/* Blocks until the previous validator is no longer called. With NULL, all offers are dropped. */
void tier_set_validator(struct tier *tier, const struct tier_validator *validator);

/* Successors: the paths that are likely to be read after a path, each ended by a NUL */

#define TIER_SUCCESSORS_MAX 16384 /* bytes */

/* Blocks. Returns the size of the list, or -ENOENT. */
ssize_t tier_get_successors(struct tier *tier, const char *path, char paths[TIER_SUCCESSORS_MAX]);
/* Blocks. Replaces the list of `path`. */
void tier_put_successors(struct tier *tier, const char *path, const char *paths, size_t size);

/* Stats; these wait for no server. */

struct tier_server_stats {
	const char *address; /* lives as long as the tier */
	const char *state;   /* "up", "down" or "full" */
	uint64_t hits, misses;
	uint64_t rejected; /* values that were damaged or foreign */
	uint64_t errors;
	uint64_t read_bytes, written_bytes;
};

/* The bytes of files that came from the tier. Accepts NULL. */
uint64_t tier_bytes(const struct tier *tier);
/* Returns false past the last server. */
bool tier_server_stats(struct tier *tier, size_t index, struct tier_server_stats *stats);
