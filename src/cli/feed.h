/* Follows a mount's request log, across restarts of its daemon. */
#pragma once

#include <larder/control/control.h>
#include <larder/requestlog/line.h>

struct feed {
	/* The caller sets these. */
	const struct mount_info *mount;
	bool with_running; /* the running requests are told too */
	void (*take)(void *context, const struct request_line *line);
	void *context;

	struct control control; /* when its fd is readable, feed_read() has work */
};

/* Returns once the daemon listens. Call feed_close() afterwards, also on failure. */
int feed_open(struct feed *feed, struct problem *problem);
/* Waits for lines, and passes them to `take`. Returns -ENODEV once the mount has gone. */
int feed_read(struct feed *feed, struct problem *problem);
void feed_close(struct feed *feed);
