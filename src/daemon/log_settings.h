#pragma once

#include "state.h"

/* Applies log.level and log.file, and opens the file anew. After a failure nothing has changed. */
int log_settings_apply(const struct daemon *daemon, const struct config_log *config,
		       struct problem *problem);
