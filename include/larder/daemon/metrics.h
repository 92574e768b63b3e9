/* A mount's stats in the text format of Prometheus. Safe on any thread. */
#pragma once

#include <jansson.h>

#include <larder/tree/tree.h>

/*
 * Returns text that the caller frees, or NULL without memory. With NULL `latencies`, the text has
 * no histograms.
 */
char *metrics_render(const char *mountpoint, const json_t *stats,
		     const struct tree_latencies *latencies);
