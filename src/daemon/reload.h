/* Reads a mount's settings again. Safe on any thread. */
#pragma once

#include "state.h"

struct reload_result {
	char need_remount[256]; /* settings that changed but were not taken, with commas between */
	/* About settings that will not do what they seem to. */
	struct problem warnings[CONFIG_WARNINGS_MAX + 2];
	size_t warning_count;
};

/* Logs the outcome. On failure nothing changes; -EINVAL means that the config is to blame. */
int reload_run(struct daemon *daemon, struct reload_result *result, struct problem *problem);

/* Fails if the config file has a size that a reload would refuse. Other faults do not count. */
int reload_check_size(struct daemon *daemon, struct problem *problem);
