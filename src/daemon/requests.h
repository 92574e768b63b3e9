/* What the daemon does for each command that reaches it through the control socket. */
#pragma once

#include <larder/control/connection.h>

/* A control_handler, with the daemon as `context`. */
int requests_handle(void *context, struct control_request *request);
