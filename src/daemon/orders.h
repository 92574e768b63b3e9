/*
 * The requests warm, pin, unpin, evict, refresh and status. Each comes with a file of paths, as
 * struct order takes them.
 */
#pragma once

#include "control_connection.h"
#include "state.h"

int orders_handle(struct daemon *daemon, struct control_request *request);
