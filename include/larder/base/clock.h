/* Time in nanoseconds. Safe on any thread. */
#pragma once

#include <stdint.h>
#include <time.h>

#define MILLISECOND ((int64_t)1000000)
#define SECOND	    ((int64_t)1000000000)
#define FOREVER	    INT64_MAX

/* For deadlines and durations. */
int64_t clock_monotonic(void);
/* Since the epoch: for what is compared across restarts, or with a file's times. */
int64_t clock_wall(void);
