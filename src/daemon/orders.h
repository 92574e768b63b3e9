/* What a serving process is told to do, by signals and by its supervisor. */
#pragma once

#include "state.h"

enum order {
	ORDER_NONE,
	ORDER_RELOAD,
	ORDER_STOP,
	ORDER_LEAVE
};

/* Returns the next order. It does not wait, and is for the main thread. */
enum order orders_next(struct daemon *daemon);
