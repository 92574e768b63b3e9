/* The recorded accesses, for `larder trace`. */
#pragma once

#include "state.h"
#include <larder/control/connection.h>

/*
 * Gives as many "rows" of CSV as fit in one answer, and the range of blocks "from" and "to" that
 * asks for the rest. Without those two, it starts at the oldest.
 */
int trace_handle(struct daemon *daemon, struct control_request *request);

/* The escaped "path" of the file with this "id", unless it is gone. */
int trace_handle_path(struct daemon *daemon, struct control_request *request);
