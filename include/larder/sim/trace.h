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

/* A `path` of "-" is stdin. It is borrowed. The reader draws a progress bar until it is closed. */
int trace_open(const char *path, struct trace_reader **reader, struct problem *problem);
void trace_close(struct trace_reader *reader);

/* Has each request's partition told by its columns. Borrows `partitions`, which may be NULL. */
void trace_set_partitions(struct trace_reader *reader, const struct config_partitions *partitions);

/*
 * Reads up to `most` requests and returns how many, or 0 at the end. An id stands for a key, and
 * may be any number. A trace with no requests is an error.
 */
int trace_read(struct trace_reader *reader, struct engine_access *requests, int most,
	       struct problem *problem);

/* The key of `last`, which the latest trace_read() gave by itself, as it stands in the trace. */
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
	uint32_t keys;
	uint64_t bytes;	       /* of all requests */
	uint64_t unique_bytes; /* of first requests */
	uint64_t largest;
};

/* After a success, call trace_finish(). */
int trace_load(struct trace *trace, const char *path, const struct config_partitions *partitions,
	       struct problem *problem);
/* Likewise. The requests for a pseudo-random `rate` of the keys. */
int trace_sample(struct trace *sample, const struct trace *whole, double rate);
void trace_finish(struct trace *trace);

/* Makes each size what it takes on a disk with such blocks. */
void trace_round_sizes(struct trace *trace, uint64_t block_size);

/* The lowest rate at which a cache of `size` can be scaled down. It never rises with the size. */
double trace_sampling_rate(const struct trace *trace, uint64_t size);
