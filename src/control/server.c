#include <larder/control/server.h>

#include <errno.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>

#include <larder/base/thread.h>

#include "io.h"
#include "wire.h"

#define CONNECTIONS_MAX 64
#define ACCEPT_RETRY_US 10000

struct slot {
	struct control_connection connection; /* its fd is -1 in a free slot */
	pthread_t thread;
	atomic_bool answered;
};

struct control_server {
	int listener;
	control_handler *handler;
	void *context;
	struct slot slots[CONNECTIONS_MAX];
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
		new->slots[i].connection.fd = -1;
	*server = new;
	return 0;
}

int control_server_fd(const struct control_server *server)
{
	return server->listener;
}

static void *serve_slot(void *context)
{
	struct slot *slot = context;

	control_connection_serve(&slot->connection);
	slot->answered = true;
	return NULL;
}

static void release_if_finished(struct slot *slot)
{
	if (slot->connection.fd < 0 || !slot->answered || io_await(slot->connection.fd, 0) != 0)
		return;
	pthread_join(slot->thread, NULL);
	close(slot->connection.fd);
	slot->connection.fd = -1;
}

static struct slot *find_free_slot(struct control_server *server)
{
	struct slot *found = NULL;

	for (struct slot *slot = server->slots; slot < server->slots + CONNECTIONS_MAX; slot++) {
		release_if_finished(slot);
		if (slot->connection.fd < 0)
			found = slot;
	}
	return found;
}

static bool is_trusted(int fd)
{
	struct ucred peer;

	return control_peer(fd, &peer) == 0 && (peer.uid == 0 || peer.uid == geteuid());
}

void control_server_accept(struct control_server *server)
{
	struct slot *slot = find_free_slot(server);
	int fd = slot ? accept4(server->listener, NULL, NULL, SOCK_CLOEXEC) : -1;

	if (fd < 0) {
		usleep(ACCEPT_RETRY_US); /* out of slots or descriptors: the client stays queued */
		return;
	}
	*slot = (struct slot){
		.connection = { .fd = fd, .handler = server->handler, .context = server->context }
	};
	if (!is_trusted(fd) ||
	    thread_start(&slot->thread, "larder-control", serve_slot, slot) != 0) {
		close(fd);
		slot->connection.fd = -1;
	}
}

void control_server_stop(struct control_server *server)
{
	if (!server)
		return;
	close(server->listener);
	for (size_t i = 0; i < CONNECTIONS_MAX; i++) {
		struct control_connection *connection = &server->slots[i].connection;

		connection->stopping = true;
		if (connection->fd >= 0 && connection->watching)
			control_send(connection->fd, json_pack("{s:b}", "closing", true));
	}
	for (size_t i = 0; i < CONNECTIONS_MAX; i++)
		if (server->slots[i].connection.fd >= 0) {
			shutdown(server->slots[i].connection.fd, SHUT_RD);
			pthread_join(server->slots[i].thread, NULL);
		}
}

void control_server_destroy(struct control_server *server)
{
	if (!server)
		return;
	for (size_t i = 0; i < CONNECTIONS_MAX; i++)
		if (server->slots[i].connection.fd >= 0)
			close(server->slots[i].connection.fd);
	free(server);
}
