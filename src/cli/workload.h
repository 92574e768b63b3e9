/* Accesses, and the cache that they are to be judged for: what advice_make() needs. */
#pragma once

#include <larder/base/mounts.h>
#include <larder/sim/sim.h>

struct workload {
	struct trace trace;   /* after a success, call trace_finish() */
	struct config config; /* cache.size is never 0 */
	struct sim_link link;
	double prefetched; /* as in struct advice_question */
};

/* What only a mount knows of its accesses. Start with zeros, and always finish it. */
struct workload_record {
	bool *hits;    /* by request */
	uint64_t *ids; /* by key */
};

void workload_record_finish(struct workload_record *record);

/* As the mount has recorded and measured them. The trace may be empty; `record` may be NULL. */
int workload_of_mount(struct workload *workload, const char *mountpoint,
		      struct workload_record *record, struct problem *problem);

/* The caller has set the config. The link is the one that the engine assumes. */
int workload_of_trace(struct workload *workload, const char *path, struct problem *problem);

/* A mount's accesses as CSV. Returns whether there were any, or an error. */
int workload_print(const struct mount_info *mount, FILE *stream, struct problem *problem);
