/* The life of a serving process, from its start to the end of the mount. */
#pragma once

#include "state.h"

/* Runs the process that the supervisor has forked. Takes `channel`. */
enum daemon_outcome serve_as_first(const struct daemon_options *options, int channel);
