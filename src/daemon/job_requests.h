/*
 * The requests warm, pin, unpin, evict, refresh and status. Each comes with a file of paths, as
 * struct job_request takes them.
 */
#pragma once

#include "state.h"
#include <larder/control/connection.h>

int job_requests_handle(struct daemon *daemon, struct control_request *request);
