/*
 * The control socket, through which commands reach a mount's daemon. This header is the command's
 * end, and server.h and connection.h are the daemon's. mountpoint.h and probe.h find a mount
 * without hanging on it.
 *
 * A struct control is one connection. A request is a command's name with a JSON object of
 * arguments, and the answer is a JSON object or a problem.
 *
 * Invariants:
 * - Only a mount's owner and root can use its socket, and each end checks the other's uid.
 * - A connection carries one request, which the daemon serves on a thread of its own.
 * - The functions of the command's end may fork, so call them only while the process has one
 *   thread.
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

/*
 * Connects to a mount's daemon. Returns -EACCES if the caller is not the owner, -ENOTCONN if the
 * daemon is gone, and -ECONNREFUSED if the daemon cannot be reached.
 */
int control_connect(struct control *control, const struct mount_info *mount,
		    struct problem *problem);
void control_close(struct control *control);

/*
 * Connects, asks and closes. `arguments` is consumed; the caller releases `*result`. With a
 * `progress` bar, the request may take any time.
 */
int control_request(const struct mount_info *mount, const char *command, json_t *arguments,
		    struct progress *progress, json_t **result, struct problem *problem);

/* As control_request(), but passes a descriptor for the daemon to read or write. */
int control_request_with_file(const struct mount_info *mount, const char *command,
			      json_t *arguments, int file, struct progress *progress,
			      json_t **result, struct problem *problem);

/* Asks the daemon to report when the mount ends. This uses up the connection's one request. */
int control_watch(struct control *control, struct problem *problem);
/*
 * Call after control_watch() and an unmount. Waits until the cache is closed, and returns false if
 * the daemon carries on.
 */
bool control_await_end(struct control *control);

/* A count in a request or an answer; 0 if it is missing. */
static inline uint64_t control_number(const json_t *object, const char *field)
{
	return (uint64_t)json_integer_value(json_object_get(object, field));
}
