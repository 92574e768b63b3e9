/* A mount's stats. Safe on any thread, and it waits for no disk and no backing mount. */
#pragma once

#include <jansson.h>

#include "state.h"

/* Returns a JSON object that the caller releases, or NULL without memory. */
json_t *stats_collect(struct daemon *daemon);
