/*
 * The requests warm, pin, unpin, evict, refresh and status. Each comes with a file of paths, as
 * struct order takes them.
 */
#pragma once

#include "state.h"
#include <larder/control/connection.h>

int orders_handle(struct daemon *daemon, struct control_request *request);
