/* Accesses, and the cache that they are to be judged for: what advice_make() needs. */
#pragma once

#include <larder/base/mounts.h>
#include <larder/sim/sim.h>

struct workload {
	struct trace trace;   /* after a success, call trace_finish() */
	struct config config; /* cache.size is never 0 */
	struct sim_link link;
	double prefetched;    /* as in struct advice_question */
	char leader[32];      /* as in struct advice_question */
	bool prefetching;     /* as in struct advice_question */
	bool size_is_assumed; /* the settings of a trace gave no cache.size */
};

/* What only a mount knows of its accesses. Start with zeros, and always finish it. */
struct workload_record {
	bool *hits;    /* by request */
	uint64_t *ids; /* by key */
};

void workload_record_finish(struct workload_record *record);

/*
 * Loads the accesses that a mount recorded, with its settings and measured link. The trace may be
 * empty, and `record` may be NULL.
 */
int workload_of_mount(struct workload *workload, const char *mountpoint,
		      struct workload_record *record, struct problem *problem);

/* 0 if an operand is a directory. A mountpoint is not touched, since it may hang. */
int workload_probe(const char *path);
/* Whether an operand is "-", a file, or missing, which the reader of traces will report. */
bool workload_is_trace(const char *path);

/*
 * Loads a trace file, and the settings as cli_config_load() does. A percentage in --size is of the
 * trace's unique bytes, and the link is the engine's default.
 */
int workload_of_trace(struct workload *workload, const char *path, struct config_source *source,
		      struct problem *problem);

/* Writes a mount's accesses as CSV. Returns whether there were any, or a negative errno. */
int workload_print(const struct mount_info *mount, FILE *stream, struct problem *problem);
