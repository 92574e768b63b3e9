/* Fits the settings to this mount: percentages of its disk, and globs that start with its paths. */
#pragma once

#include "state.h"

/* Call once the backing mount and the cache directory are open. May wait for the backing mount. */
void fit_config(struct daemon *daemon, struct config *config);
/* Fits daemon->config, and logs the warnings that this adds. */
void fit_at_start(struct daemon *daemon);
/* The part of fit_config() that makes no call on the backing mount. */
void fit_sizes(const struct daemon *daemon, struct config *config);
