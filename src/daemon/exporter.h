/* Gives out the metrics: at /metrics over HTTP, and through the control socket. */
#pragma once

#include "state.h"
#include <larder/control/connection.h>

/* Whether a successor will be able to listen, once its predecessor has ended. */
int exporter_check(struct daemon *daemon, struct problem *problem);
/* Starts a thread that serves metrics.listen, if that is set. */
int exporter_start(struct daemon *daemon, struct problem *problem);
/* Tries again if a killed daemon had the port at the start. Call on the main thread. */
void exporter_retry(struct daemon *daemon);
/* Stops the HTTP thread and waits for it, if exporter_start() started one. */
void exporter_stop(struct daemon *daemon);

/* Writes the metrics into the file that comes with the request: they may not fit in a packet. */
int exporter_handle(struct daemon *daemon, struct control_request *request);
