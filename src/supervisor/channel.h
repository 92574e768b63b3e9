/*
 * Messages between the supervisor, a serving process and `larder restart`, over a pair of sockets.
 * A message is a JSON object with a "kind", and may carry descriptors, each under a name. The two
 * ends may be of different releases, so each ignores what it does not know.
 *
 * From a serving process, with the answer that it waits for:
 *
 *   keep      the descriptors are to be given to every successor
 *   settings  its descriptor has the settings in effect, for a successor of the same program;
 *             `text` is the log's file
 *   mount     mounted, with "device", "listener" and perhaps "sentinel"; or failed
 *   checked   go, with "predecessor", `column`, `restarts` and `fault`, once the predecessor
 *             has ended
 *   holding   its holder, `pid`, now has all the descriptors that the state names
 *   ready     it answers requests; `text` is a warning for `larder restart`
 *   failed    it cannot start; with `text` and the exit `status`
 *   restart   "client" is a socket from `larder restart`
 *   refused   it cannot leave now; with `text`
 *   leaving   it is about to exit for its successor
 *   notify    `text` is for systemd
 *   stopping  done, once the supervisor has let go of what it keeps
 *   unmount   done
 *
 * To a serving process: start, which is the first; signal, with its `number`; and leave.
 * From `larder restart`: program, with "program". To it: ready or failed, with `text`.
 */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

#include <larder/base/problem.h>

/* Raised for a change that an older supervisor or serving process could not ignore. */
#define CHANNEL_VERSION 1
/* Names the channel's descriptor in the environment of a successor. */
#define CHANNEL_VARIABLE "LARDER_SUPERVISOR_FD"

/* For each step of a restart: the successor's checks, the server's leaving, and the new start. */
#define STEP_TIMEOUT (60 * SECOND)

#define MAX_NAMED_FILES 32
/* The most descriptors in one packet. The kernel allows 253. */
#define MAX_PACKET_FILES 128

/* Descriptors by name. All zeros is an empty set. */
struct files {
	size_t count;
	int fds[MAX_NAMED_FILES];
	char names[MAX_NAMED_FILES][16];
};

/* Adds a descriptor unless it is negative, and closes any that had the name. */
void files_put(struct files *files, const char *name, int fd);
/* Both return -1 if there is no such descriptor. files_take() removes it from the set. */
int files_get(const struct files *files, const char *name);
int files_take(struct files *files, const char *name);
void files_move(struct files *to, struct files *from);
void files_close(struct files *files);

/* Closes `*fd` unless it is negative, and sets it to -1. */
void close_and_clear(int *fd);

int channel_create(int ends[2]);

/* Sends bytes and descriptors as one packet. */
int packet_send(int channel, const void *bytes, size_t length, const int *fds, size_t count);
/*
 * Returns the length of the next packet, or -ECONNRESET once the other end has closed. `*count`
 * becomes the number of `fds`, which the caller closes.
 */
ssize_t packet_receive(int channel, int64_t deadline, void *bytes, size_t size,
		       int fds[MAX_PACKET_FILES], size_t *count);

struct message {
	json_t *body;
	struct files files;
};

/* Consumes `fields`, and borrows `files`. Either may be NULL. Safe on any thread. */
int message_send(int channel, const char *kind, json_t *fields, const struct files *files);
int message_send_file(int channel, const char *kind, const char *name, int fd);
/* Returns the fields for a message with this `text`. */
json_t *message_text(const char *text);

/* After success, call message_finish(). */
int message_receive(int channel, int64_t deadline, struct message *message);
void message_finish(struct message *message);
bool message_is(const struct message *message, const char *kind);
/* Gives an empty text, or 0, if the message lacks the field. */
void message_read_text(const struct message *message, struct problem *text);
int64_t message_number(const struct message *message, const char *field);
