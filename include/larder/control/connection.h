/* One client of the control socket: its request, and the answer. */
#pragma once

#include <jansson.h>
#include <stdatomic.h>
#include <stdint.h>

#include <larder/base/permission.h>
#include <larder/base/problem.h>

struct control_connection;

struct control_request {
	const char *command;
	const json_t *arguments;
	const struct credentials *guest; /* NULL for the mount's owner and root */
	struct control_connection *connection;
	json_t *result;		/* set by the handler on success */
	struct problem problem; /* set by the handler on failure */
};

typedef int control_handler(void *context, struct control_request *request);

struct control_connection {
	int fd;
	struct credentials guest; /* its uid is 0 for the mount's owner and root */
	control_handler *handler;
	void *context;
	int64_t next_progress;
	atomic_bool stopping; /* any thread may set it, to end a long request */
	/* the connection stays open until the daemon ends or the client leaves */
	atomic_bool watching;
};

/* Answers one request, and hangs up unless the request was "watch". The caller closes `fd`. */
void control_connection_serve(struct control_connection *connection);

/* Sends the client a long request's progress. Fails once nobody wants the result any more. */
int control_report_progress(struct control_request *request, uint64_t done, uint64_t total);

/*
 * Sends the client up to CONTROL_DATA_MAX bytes, and waits while that client is slow. Fails once
 * nobody wants them any more. Several threads may call this at once.
 */
int control_report_data(struct control_request *request, const void *bytes, size_t size);
/* Sleeps, but fails at once if the client leaves or the daemon stops. */
int control_pause(struct control_request *request, int64_t duration);

/* The file that follows the request, for the caller to close. */
int control_request_file(struct control_request *request);
