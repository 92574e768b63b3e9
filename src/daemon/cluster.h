/* A mount's place among the machines that share a tier. */
#pragma once

#include <jansson.h>

#include "state.h"

/* Makes the tier, if there are tier.servers. -EINVAL if a setting is to blame. */
int cluster_join(struct daemon *daemon, struct problem *problem);

/* Returns nonzero without memory. */
int cluster_add_stats(struct daemon *daemon, json_t *stats);
