#include "io.h"

#include <errno.h>
#include <poll.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

int io_await(int fd, int64_t deadline)
{
	for (;;) {
		int64_t left = MAX(deadline - clock_monotonic(), 0);
		struct timespec timeout = { .tv_sec = left / SECOND, .tv_nsec = left % SECOND };
		struct pollfd watched = { .fd = fd, .events = POLLIN };
		int count = ppoll(&watched, 1, deadline == FOREVER ? NULL : &timeout, NULL);

		if (count >= 0)
			return count ? 0 : -ETIMEDOUT;
		if (errno != EINTR)
			return -errno;
	}
}
