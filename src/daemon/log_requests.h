#pragma once

#include <larder/control/connection.h>

#include "state.h"

/*
 * Serves "log": sends the lines of the request log as data, until the client leaves or the daemon
 * stops. The first packet is empty, and says that the listening has begun. With the argument
 * "running", the running requests follow each batch.
 */
int log_requests_handle(struct daemon *daemon, struct control_request *request);
