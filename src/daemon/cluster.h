/* Connects a mount to the tier that it shares with other machines. */
#pragma once

#include <jansson.h>

#include "state.h"

/* Makes the tier, if there are tier.servers. -EINVAL if a setting is to blame. */
int cluster_join(struct daemon *daemon, struct problem *problem);

/* Adds the tier's fields to `stats`. Returns nonzero without memory. */
int cluster_add_stats(struct daemon *daemon, json_t *stats);
