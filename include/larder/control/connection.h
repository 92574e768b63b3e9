/* One client of the control socket: its request, and the answer. */
#pragma once

#include <jansson.h>
#include <stdatomic.h>
#include <stdint.h>

#include <larder/base/problem.h>

struct control_connection;

struct control_request {
	const char *command;
	const json_t *arguments;
	struct control_connection *connection;
	json_t *result;		/* for the handler to set on success, */
	struct problem problem; /* and this on failure */
};

typedef int control_handler(void *context, struct control_request *request);

struct control_connection {
	int fd;
	control_handler *handler;
	void *context;
	int64_t next_progress;
	atomic_bool stopping; /* any thread may set it, to end a long request */
	atomic_bool watching; /* it stays open until the daemon ends or the client leaves */
};

/* Answers one request, and hangs up unless that was to watch. The caller closes `fd`. */
void control_connection_serve(struct control_connection *connection);

/* For a handler that takes long. Fails once nobody wants the result any more. */
int control_report_progress(struct control_request *request, uint64_t done, uint64_t total);

/* The descriptor that follows the request, for the caller to close. */
int control_request_file(struct control_request *request);
