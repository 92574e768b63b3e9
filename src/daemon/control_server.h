/* The daemon's end of the control socket. One thread drives it; each request gets its own. */
#pragma once

#include <jansson.h>
#include <stdint.h>
#include <sys/types.h>

#include <larder/problem.h>

struct control_server;
struct control_connection;

struct control_request {
	const char *command;
	const json_t *arguments;
	struct control_connection *connection;
	json_t *result;		/* for the handler to set on success, */
	struct problem problem; /* and this on failure */
};

typedef int control_handler(void *context, struct control_request *request);

int control_server_create(dev_t device, control_handler *handler, void *context,
			  struct control_server **server);

/* When this can be read, call control_server_accept(). */
int control_server_fd(const struct control_server *server);
void control_server_accept(struct control_server *server);

/* Takes no more requests, and ends those that run. Both accept NULL. */
void control_server_stop(struct control_server *server);
/* After that: hangs up, which tells `larder unmount` that the cache is closed. */
void control_server_destroy(struct control_server *server);

/* For a handler that takes long. Fails once nobody wants the result any more. */
int control_report_progress(struct control_request *request, uint64_t done, uint64_t total);

/* The descriptor that follows the request, for the caller to close. */
int control_request_file(struct control_request *request);
