/* Waiting on a descriptor. */
#pragma once

#include <stdint.h>

/* Waits until `fd` is readable or hung up. -ETIMEDOUT once clock_monotonic() passes `deadline`. */
int io_await(int fd, int64_t deadline);
/* As io_await(), but until `fd` can be written. */
int io_await_room(int fd, int64_t deadline);
