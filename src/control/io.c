#include "io.h"

#include <errno.h>
#include <poll.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

static int await_events(int fd, short events, int64_t deadline)
{
	for (;;) {
		int64_t left = MAX(deadline - clock_monotonic(), 0);
		struct timespec timeout = { .tv_sec = left / SECOND, .tv_nsec = left % SECOND };
		struct pollfd watched = { .fd = fd, .events = events };
		int count = ppoll(&watched, 1, deadline == FOREVER ? NULL : &timeout, NULL);

		if (count >= 0)
			return count ? 0 : -ETIMEDOUT;
		if (errno != EINTR)
			return -errno;
	}
}

int io_await(int fd, int64_t deadline)
{
	return await_events(fd, POLLIN, deadline);
}

int io_await_room(int fd, int64_t deadline)
{
	return await_events(fd, POLLOUT, deadline);
}
