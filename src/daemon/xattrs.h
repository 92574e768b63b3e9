/* The user.larder.* xattrs, for struct session_host. The context is the daemon. */
#pragma once

#include "state.h"

ssize_t xattrs_list(void *context, char **names);
ssize_t xattrs_get(void *context, struct node *node, const char *name, uid_t caller, char **value);
