/* What holds for guests: the users other than the owner and root, on a mount with allow_other. */
#pragma once

#include <larder/control/connection.h>

#include "state.h"

/* Refuses a guest who cannot get to the mountpoint, or whose access to the root is not `wanted`. */
int guests_admit(struct daemon *daemon, struct control_request *request, int wanted);

/*
 * Waits until the guest may run one more job. Returns a turn for guests_end_turn(), or a negative
 * errno once nobody wants the result any more.
 */
int guests_await_turn(struct control_request *request);
void guests_end_turn(int turn);
