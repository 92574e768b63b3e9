#include "feed.h"

#include <errno.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/control/mountpoint.h>

#define START_TIMEOUT (15 * SECOND)
#define RETRY_US      50000

int feed_open(struct feed *feed, struct problem *problem)
{
	struct control_packet packet = { .message = NULL };
	json_t *arguments = json_pack("{s:i, s:b}", "format", REQUEST_LINE_FORMAT, "running",
				      feed->with_running);
	int error = control_begin(&feed->control, feed->mount, "log", arguments, -1, problem)
			    ?: control_next(&feed->control, clock_monotonic() + START_TIMEOUT, NULL,
					    &packet, problem);

	json_decref(packet.message);
	if (error == -EOPNOTSUPP)
		return problem_set(problem, error,
				   "the mount at %s runs a larder that cannot show its requests to "
				   "this one; mount it again",
				   feed->mount->point);
	return error;
}

void feed_close(struct feed *feed)
{
	control_close(&feed->control);
}

/* The mount is still there while its daemon is replaced, or sends what is pending as it stops. */
static int reconnect(struct feed *feed, struct problem *problem)
{
	int error;

	do {
		feed_close(feed);
		usleep(RETRY_US);
		if (!mountpoint_is_mounted(feed->mount))
			return -ENODEV;
		error = feed_open(feed, problem);
	} while (error == -ECONNREFUSED || error == -ECONNRESET || error == -ETIMEDOUT);
	return error && !mountpoint_is_mounted(feed->mount) ? -ENODEV : error;
}

/* Our own requests are left out, or output into the mount would feed on itself. */
static void pass_on(const struct feed *feed, const char *lines, size_t size)
{
	struct request_line line;
	pid_t own = getpid();

	for (size_t at = 0, length; (length = request_line_decode(&line, lines + at, size - at));
	     at += length)
		if ((pid_t)line.facts.pid != own)
			feed->take(feed->context, &line);
}

int feed_read(struct feed *feed, struct problem *problem)
{
	struct control_packet packet;
	int error = control_next(&feed->control, FOREVER, NULL, &packet, problem);

	if (error == -ECONNRESET || packet.message) {
		json_decref(packet.message);
		return reconnect(feed, problem);
	}
	if (!error)
		pass_on(feed, packet.data, packet.size);
	return error;
}
