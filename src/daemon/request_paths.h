/* The paths that come with a request, and the failures that its answer names. */
#pragma once

#include <sys/types.h>

#include <larder/control/connection.h>

/*
 * Reads the request's file of paths, each ending in a NUL, and returns their size. The caller frees
 * `*paths`, also on failure.
 */
ssize_t request_paths_read(struct control_request *request, char **paths);

/* Adds "MOUNTPOINT/path: reason" to an array. An answer is one packet, so the array stays short. */
void request_paths_add_failure(json_t *messages, const char *mountpoint, const char *path,
			       const char *reason);
