/* The recorded accesses, for `larder trace`. */
#pragma once

#include "state.h"
#include <larder/control/connection.h>

/*
 * Answers with as many "rows" of CSV as fit, and with the blocks "from" and "to" that a request for
 * the rest must name. A request without "from" and "to" starts at the oldest block.
 */
int trace_handle(struct daemon *daemon, struct control_request *request);

/* The escaped "path" of the file with this "id", unless it is gone. */
int trace_handle_path(struct daemon *daemon, struct control_request *request);
