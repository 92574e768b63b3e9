/* Sending what is pending as the daemon stops. */
#pragma once

#include "state.h"

/*
 * Returns once every pending change is sent or cannot be, or SIGINT or SIGTERM comes. While the
 * sending makes progress, systemd is asked for more time. Call it on the main thread.
 */
void drain_run(struct daemon *daemon);

/* Logs what stays pending, and where. Call it once nothing more is changed or sent. */
void drain_log_rest(struct daemon *daemon);
