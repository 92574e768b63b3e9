/*
 * The control socket, through which commands reach a mount's daemon. This header is the command's
 * end, and server.h and connection.h are the daemon's. mountpoint.h and probe.h find a mount
 * without hanging on it.
 *
 * A struct control is one connection. A request is a command's name with a JSON object of
 * arguments, and the answer is a JSON object or a problem. Packets of data may come before it.
 *
 * Invariants:
 * - Each end checks the other's uid. A mount's owner and root may make any request. On a mount with
 *   allow_other the other users are guests, who may make a few, on connections of their own.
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

#define CONTROL_FILE_MAX       ((uint64_t)1 << 30)
#define CONTROL_GUEST_FILE_MAX ((uint64_t)32 << 20)
#define CONTROL_PACKET_MAX     65536
#define CONTROL_DATA_MAX       (CONTROL_PACKET_MAX - 1)

struct control {
	int fd;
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

/* Either a message, which the receiver releases, or data. */
struct control_packet {
	json_t *message;
	const char *data; /* points into `bytes` */
	size_t size;
	char bytes[CONTROL_PACKET_MAX];
};

/*
 * Connects, and makes a request whose answer comes by control_next(). `arguments` is consumed, and
 * `file` may be -1. Call control_close() afterwards, also on failure.
 */
int control_begin(struct control *control, const struct mount_info *mount, const char *command,
		  json_t *arguments, int file, struct problem *problem);
/*
 * Receives the request's next data, or its result as the packet's message. Returns -ETIMEDOUT at
 * the `deadline`, and -ECONNRESET if the daemon has hung up. `progress` may be NULL.
 */
int control_next(struct control *control, int64_t deadline, struct progress *progress,
		 struct control_packet *packet, struct problem *problem);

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
