/*
 * Access traces: text or oracleGeneral, plain or compressed, as docs/simulator.md describes them.
 * A reader streams one in constant memory; a `struct trace` holds one whole. No locks.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <larder/base/problem.h>
#include <larder/engine/engine.h>

struct trace_reader;

/*
 * Opens a trace. `path` is borrowed, and "-" is stdin. The reader draws a progress bar until it is
 * closed.
 */
int trace_open(const char *path, struct trace_reader **reader, struct problem *problem);
void trace_close(struct trace_reader *reader);

/*
 * Makes the reader assign each request to a partition, by the trace's columns. Borrows
 * `partitions`, which may be NULL.
 */
void trace_set_partitions(struct trace_reader *reader, const struct config_partitions *partitions);

/*
 * Reads up to `most` requests and returns how many, or 0 at the end. An id stands for a key, and
 * may be any number. A trace with no requests is an error.
 */
int trace_read(struct trace_reader *reader, struct engine_access *requests, int most,
	       struct problem *problem);

/*
 * Writes the key of `last` as the trace spells it. `last` must be the only request that the latest
 * trace_read() returned.
 */
void trace_last_key(const struct trace_reader *reader, const struct engine_access *last, char *text,
		    size_t size);

struct trace_request {
	int64_t time;
	uint64_t size;
	uint32_t key; /* from 1, in order of first appearance */
	uint32_t reader, group, partition;
};

struct trace {
	struct trace_request *requests;
	size_t count;
	uint32_t keys;	       /* the number of distinct keys */
	uint64_t bytes;	       /* of all requests */
	uint64_t unique_bytes; /* of the first request for each key */
	uint64_t largest;
};

/* Reads a whole trace into memory. After a success, call trace_finish(). */
int trace_load(struct trace *trace, const char *path, const struct config_partitions *partitions,
	       struct problem *problem);
/*
 * Copies the requests for a pseudo-random fraction `rate` of the keys. After a success, call
 * trace_finish() on `sample`.
 */
int trace_sample(struct trace *sample, const struct trace *whole, double rate);
void trace_finish(struct trace *trace);

/* Rounds each size to the space that the file takes on a disk with this block size. */
void trace_round_sizes(struct trace *trace, uint64_t block_size);

/*
 * The lowest sampling rate that still simulates a cache of `size` well. A larger size never has a
 * higher rate.
 */
double trace_sampling_rate(const struct trace *trace, uint64_t size);
