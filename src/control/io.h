/* Waiting on a descriptor. */
#pragma once

#include <stdint.h>

/* Until it can be read or is hung up (0), or until clock_monotonic() passes `deadline`. */
int io_await(int fd, int64_t deadline);
