/*
 * A command's end of the control socket, which only a mount's owner and root can use. A request is
 * a command's name with a JSON object of arguments; the answer is a JSON object or a problem. The
 * thread rule of probe.h applies.
 */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

#include <larder/base/mounts.h>
#include <larder/base/problem.h>
#include <larder/base/progress.h>

#define CONTROL_FILE_MAX ((uint64_t)1 << 30)

struct control {
	int fd;
	int file; /* a descriptor that goes with the request, or -1 */
	pid_t daemon;
	const struct mount_info *mount; /* borrowed */
};

/* -EACCES: not the owner. -ENOTCONN: the daemon is gone. -ECONNREFUSED: it cannot be reached. */
int control_connect(struct control *control, const struct mount_info *mount,
		    struct problem *problem);
void control_close(struct control *control);

/*
 * Connects, asks and closes. `arguments` is consumed; the caller releases `*result`. With a
 * `progress` bar, the request may take any time.
 */
int control_request(const struct mount_info *mount, const char *command, json_t *arguments,
		    struct progress *progress, json_t **result, struct problem *problem);

/* The same with a descriptor for the daemon to read or write. */
int control_request_with_file(const struct mount_info *mount, const char *command, int file,
			      struct progress *progress, json_t **result, struct problem *problem);

/* A connection's one request, after which the daemon tells of its end. */
int control_watch(struct control *control, struct problem *problem);
/* After that and an unmount: waits until the cache is closed. False if the daemon carries on. */
bool control_await_end(struct control *control);

/* A count in a request or an answer; 0 if it is missing. */
static inline uint64_t control_number(const json_t *object, const char *field)
{
	return (uint64_t)json_integer_value(json_object_get(object, field));
}
