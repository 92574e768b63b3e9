/*
 * The cache that machines share, on memcached servers that are not trusted. Safe on any thread.
 * Trouble with a server is a miss, never an error. Functions marked "blocks" wait for servers; one
 * that hangs is passed over from then on, until it answers again.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#include <larder/base/problem.h>
#include <larder/base/version.h>
#include <larder/config/config.h>

struct tier;
struct tier_server;

/* A keyed hash, which tells a server nothing. */
struct tier_name {
	unsigned char bytes[32];
};

/* One version of the file at one path. */
struct tier_file {
	struct tier_name name;
	uint64_t size;
	uint64_t id; /* the caller's own */
};

struct tier_options {
	const struct config_tier *config;
	const char *namespace; /* in endpoint of the config's, which may be empty */
	const char *reader;    /* whom the backing mount takes us for */
};

/* -EINVAL if the key file will not do. A server that does not answer is tried again later. */
int tier_create(const struct tier_options *options, struct tier **tier, struct problem *problem);
/* Gives what was offered a moment to be sent, and ends all waits for leases. Accepts NULL. */
void tier_begin_shutdown(struct tier *tier);
/* Accepts NULL. There must be no validator. */
void tier_destroy(struct tier *tier);

/* Whether any server is worth asking. */
bool tier_is_up(struct tier *tier);

struct tier_file tier_file_of(const struct tier *tier, const char *path,
			      const struct version *version);
bool tier_file_equal(const struct tier_file *a, const struct tier_file *b);

/* Bytes */

/* Some bytes of a file, none of them past its end. */
struct tier_range {
	struct tier_file file;
	uint64_t offset;
	size_t count;
	struct tier_server *lease; /* where it is held, if it is */
};

/*
 * Blocks, also while another machine is fetching the same range. The caller frees `*bytes`. After
 * -ENOENT the others may be waiting for us, so call tier_offer() or tier_withdraw().
 */
int tier_read(struct tier *tier, struct tier_range *range, char **bytes);
/* Blocks. All of a file, if every part of it was shared by the same reader as we are. */
int tier_read_as_reader(struct tier *tier, const struct tier_file *file, char **bytes);

/*
 * Copies the bytes, and sends them in the background once the validator agrees. It passes over what
 * is not a whole chunk, and what finds the queue full.
 */
void tier_offer(struct tier *tier, struct tier_range *range, const char *bytes);
/* Blocks until the queue is half empty. False if no more is to be offered for now. */
bool tier_await_room(struct tier *tier);
/* Blocks. The range will not be offered after all. */
void tier_withdraw(struct tier *tier, struct tier_range *range);

/* Whoever can tell that a file is still of that version, by a check that starts now. */
struct tier_validator {
	void *context;
	bool (*vouches)(void *context, const struct tier_file *file);
};

/* NULL for none, which drops what is offered. Waits until the one before is no longer called. */
void tier_set_validator(struct tier *tier, const struct tier_validator *validator);

/* What is likely to be read after a path: other paths, each ended by a NUL. Both block. */

#define TIER_SUCCESSORS_MAX 16384 /* bytes */

ssize_t tier_get_successors(struct tier *tier, const char *path, char paths[TIER_SUCCESSORS_MAX]);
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
