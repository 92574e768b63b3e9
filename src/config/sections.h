/* The sections [partition NAME], whose keys are also written partition.NAME.KEY. */
#pragma once

#include "keys.h"

/* Whether a section or a key is a partition's. */
bool config_is_partition(const char *name);

/* Finds the partition that a section names, or adds it. */
struct config_partition *config_partition_enter(struct config_partitions *partitions,
						const char *section, struct problem *problem);

/* Finds the key partition.NAME.KEY. Its offset is into `*partition`, which is added if new. */
const struct config_key *config_partition_key(struct config_partitions *partitions,
					      const char *name, struct config_partition **partition,
					      struct problem *problem);

/* Checks the partitions together. Call this once all settings have been read. */
int config_partitions_check(const struct config *config, struct problem *problem);

void config_partitions_print(const struct config_partitions *partitions, FILE *stream);
