/* The results of `larder sim`, for people and for programs. */
#pragma once

#include <jansson.h>

#include <larder/sim/sim.h>

struct outcome {
	const char *policy;
	uint64_t capacity;
	const struct config_partitions *partitions;
	struct sim_result result, fifo;
};

void outcomes_print(const struct outcome *outcomes, size_t count, const struct trace *trace);
/* Returns JSON that the caller releases, or NULL without memory. */
json_t *outcomes_json(const struct outcome *outcomes, size_t count, const struct trace *trace);
