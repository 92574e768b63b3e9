/* The requests about pending changes. All but pending_requests_list() take a file of paths. */
#pragma once

#include <larder/control/connection.h>

#include "state.h"

/*
 * Answers with the `pending_files`, `pending_bytes` and `refused_files` at or below the paths, and
 * with the escaped `cache_dir` that holds them.
 */
int pending_requests_count(struct daemon *daemon, struct control_request *request);

/* Writes every pending change to the request's file, as pending_print() does. */
int pending_requests_list(struct daemon *daemon, struct control_request *request);

/*
 * Sends what is pending at or below the paths, within `timeout` nanoseconds if that is given.
 * Answers with the number of `failures`, the `messages` for the first few, and the `conflicts` that
 * were met meanwhile. With `unmounting`, a failure is not tried again as the daemon stops.
 */
int pending_requests_sync(struct daemon *daemon, struct control_request *request);

/*
 * Answers with the number of `files` whose changes were given up. Without `force`, it refuses if a
 * file is half written on the backing mount.
 */
int pending_requests_discard(struct daemon *daemon, struct control_request *request);
