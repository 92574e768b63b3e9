/* A mount's stats: as JSON, and as the xattrs of its root. Safe on any thread; never blocks. */
#pragma once

#include <jansson.h>

#include "state.h"

/* NULL for want of memory. */
json_t *stats_collect(struct daemon *daemon);

/* For struct session_host, with the daemon as `context`. */
ssize_t stats_list_xattrs(void *context, char **names);
ssize_t stats_get_xattr(void *context, const char *name, uid_t caller, char **value);
