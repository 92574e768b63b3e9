/*
 * What the two ends of the control socket share.
 *
 * The socket is abstract, so it needs no room on any disk and no short path. Its name is
 * "larder/MAJOR:MINOR/RANDOM": the mount's device, and a part that nobody can take first. Clients
 * find it in /proc/net/unix, and each end checks the other's uid.
 *
 * Each packet is one JSON object, or a zero byte and data:
 *
 *   {"command": NAME, "arguments": {...}}     the client's only one; a file may follow
 *   {"progress": [DONE, TOTAL]}, or data      any number of times
 *   {"result": {...}} or {"error": ERRNO, "message": ESCAPED_TEXT}
 *   {"closing": true}                         after the result of "watch", when the mount ends
 */
#pragma once

#include <jansson.h>
#include <stdint.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <larder/control/control.h>

#define CONTROL_WATCH "watch"

struct control_address {
	struct sockaddr_un socket;
	socklen_t length;
};

/* Writes the socket's name, up to its random part, into `prefix`. */
void control_name_prefix(char *prefix, size_t size, dev_t device);
struct control_address control_address(const char *name);

int control_socket(void);
int control_peer(int fd, struct ucred *peer);

/* Returns -EACCES unless guests may make the request `command` of a mount that `owner` made. */
int control_check_guest(const char *command, const char *mount, uid_t owner,
			struct problem *problem);

/* Never blocks. Consumes `message`, which may be NULL for want of memory. */
int control_send(int fd, json_t *message);
/* Receives one message, which the caller releases. -ECONNRESET once the other end has closed. */
int control_receive(int fd, int64_t deadline, json_t **message);

/* Sends up to CONTROL_DATA_MAX bytes, and waits for room until `deadline`. */
int control_send_data(int fd, const void *bytes, size_t size, int64_t deadline);
/* As control_receive(), but takes data too. */
int control_receive_packet(int fd, int64_t deadline, struct control_packet *packet);

/* Sends a packet that carries only the descriptor `file`. */
int control_send_file(int fd, int file);
/* Returns the descriptor that control_send_file() sent. The caller closes it. */
int control_receive_file(int fd, int64_t deadline);
