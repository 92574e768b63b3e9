/* A mount's stats in the text format of Prometheus. Safe on any thread. */
#pragma once

#include <jansson.h>

#include <larder/tree/tree.h>

/* For the caller to free; NULL without memory. Without `latencies` there are no histograms. */
char *metrics_render(const char *mountpoint, const json_t *stats,
		     const struct tree_latencies *latencies);
