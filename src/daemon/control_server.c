#include "control_server.h"

#include <errno.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/random.h>
#include <unistd.h>

#include <linux/sockios.h>

#include <larder/clock.h>
#include <larder/escape.h>
#include <larder/thread.h>

#include "control_wire.h"
#include "io.h"

#define CONNECTIONS_MAX	  64
#define REQUEST_TIMEOUT	  (5 * SECOND)
#define PROGRESS_INTERVAL (50 * MILLISECOND)
#define ACCEPT_RETRY_US	  10000

struct control_connection {
	struct control_server *server;
	int fd; /* -1 in a free slot; only the server's thread closes it */
	pthread_t thread;
	int64_t next_progress;
	atomic_bool answered;
	atomic_bool watching; /* it stays open until the daemon ends or the client leaves */
};

struct control_server {
	int listener;
	control_handler *handler;
	void *context;
	atomic_bool stopping;
	struct control_connection connections[CONNECTIONS_MAX];
};

static int open_listener(dev_t device)
{
	struct control_address address;
	char prefix[64], name[96];
	uint64_t random;
	int fd, error;

	if (getrandom(&random, sizeof(random), 0) < 0)
		return -errno;
	control_name_prefix(prefix, sizeof(prefix), device);
	snprintf(name, sizeof(name), "%s%016" PRIx64, prefix, random);
	address = control_address(name);
	fd = control_socket();
	if (fd < 0 || (bind(fd, (struct sockaddr *)&address.socket, address.length) == 0 &&
		       listen(fd, SOMAXCONN) == 0))
		return fd;
	error = -errno;
	close(fd);
	return error;
}

int control_server_create(dev_t device, control_handler *handler, void *context,
			  struct control_server **server)
{
	int listener = open_listener(device);
	struct control_server *new;

	if (listener < 0)
		return listener;
	new = calloc(1, sizeof(*new));
	if (!new) {
		close(listener);
		return -ENOMEM;
	}
	new->listener = listener;
	new->handler = handler;
	new->context = context;
	for (size_t i = 0; i < CONNECTIONS_MAX; i++)
		new->connections[i].fd = -1;
	*server = new;
	return 0;
}

int control_server_fd(const struct control_server *server)
{
	return server->listener;
}

int control_report_progress(struct control_request *request, uint64_t done, uint64_t total)
{
	struct control_connection *connection = request->connection;
	int64_t now = clock_monotonic();
	int unread;

	if (connection->server->stopping)
		return -ECANCELED;
	if (now < connection->next_progress)
		return 0;
	connection->next_progress = now + PROGRESS_INTERVAL;
	/* A client that has been suspended must still have room for the result. */
	if (ioctl(connection->fd, SIOCOUTQ, &unread) == 0 && unread > 0)
		return 0;
	return control_send(connection->fd,
			    json_pack("{s:[II]}", "progress", (json_int_t)done, (json_int_t)total));
}

int control_request_file(struct control_request *request)
{
	return control_receive_file(request->connection->fd, clock_monotonic() + REQUEST_TIMEOUT);
}

static json_t *answer(struct control_connection *connection, json_t *message)
{
	struct control_request request = { .connection = connection };
	struct control_server *server = connection->server;
	char text[ESCAPED_SIZE(sizeof(request.problem.text))];
	int error;

	if (json_unpack(message, "{s:s, s:o}", "command", &request.command, "arguments",
			&request.arguments) != 0) {
		error = problem_set(&request.problem, -EBADMSG, "the request is malformed");
	} else if (strcmp(request.command, CONTROL_WATCH) == 0) {
		connection->watching = true;
		return json_pack("{s:{}}", "result");
	} else {
		error = server->handler(server->context, &request);
	}
	if (!error)
		return json_pack("{s:o}", "result", request.result);
	return json_pack("{s:i, s:s}", "error", -error, "message",
			 escape_text(text, sizeof(text), request.problem.text));
}

static void *serve_connection(void *context)
{
	struct control_connection *connection = context;
	json_t *message;

	if (control_receive(connection->fd, clock_monotonic() + REQUEST_TIMEOUT, &message) == 0) {
		control_send(connection->fd, answer(connection, message));
		json_decref(message);
	}
	if (!connection->watching)
		shutdown(connection->fd, SHUT_RDWR);
	connection->answered = true;
	return NULL;
}

static void release_if_finished(struct control_connection *connection)
{
	if (connection->fd < 0 || !connection->answered || io_await(connection->fd, 0) != 0)
		return;
	pthread_join(connection->thread, NULL);
	close(connection->fd);
	connection->fd = -1;
}

static struct control_connection *find_free_slot(struct control_server *server)
{
	struct control_connection *slot = NULL;

	for (size_t i = 0; i < CONNECTIONS_MAX; i++) {
		release_if_finished(&server->connections[i]);
		if (server->connections[i].fd < 0)
			slot = &server->connections[i];
	}
	return slot;
}

static bool is_trusted(int fd)
{
	struct ucred peer;

	return control_peer(fd, &peer) == 0 && (peer.uid == 0 || peer.uid == geteuid());
}

void control_server_accept(struct control_server *server)
{
	struct control_connection *slot = find_free_slot(server);
	int fd = slot ? accept4(server->listener, NULL, NULL, SOCK_CLOEXEC) : -1;

	if (fd < 0) {
		usleep(ACCEPT_RETRY_US); /* out of slots or descriptors: the client stays queued */
		return;
	}
	*slot = (struct control_connection){ .server = server, .fd = fd };
	if (!is_trusted(fd) ||
	    thread_start(&slot->thread, "larder-control", serve_connection, slot) != 0) {
		close(fd);
		slot->fd = -1;
	}
}

void control_server_stop(struct control_server *server)
{
	if (!server)
		return;
	server->stopping = true;
	close(server->listener);
	for (size_t i = 0; i < CONNECTIONS_MAX; i++)
		if (server->connections[i].fd >= 0 && server->connections[i].watching)
			control_send(server->connections[i].fd,
				     json_pack("{s:b}", "closing", true));
	for (size_t i = 0; i < CONNECTIONS_MAX; i++)
		if (server->connections[i].fd >= 0) {
			shutdown(server->connections[i].fd, SHUT_RD);
			pthread_join(server->connections[i].thread, NULL);
		}
}

void control_server_destroy(struct control_server *server)
{
	if (!server)
		return;
	for (size_t i = 0; i < CONNECTIONS_MAX; i++)
		if (server->connections[i].fd >= 0)
			close(server->connections[i].fd);
	free(server);
}
