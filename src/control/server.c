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

/* The owner and root have the first slots, which no guest can take. */
#define OWNER_SLOTS	 64
#define GUEST_SLOTS	 128
#define SLOTS_OF_A_GUEST 16
#define CONNECTIONS_MAX	 (OWNER_SLOTS + GUEST_SLOTS)
#define ACCEPT_RETRY_US	 10000

struct slot {
	struct control_connection connection; /* its fd is -1 in a free slot */
	pthread_t thread;
	atomic_bool answered;
};

struct control_server {
	int listener;
	bool admits_guests;
	control_handler *handler;
	void *context;
	struct slot slots[CONNECTIONS_MAX];
};

int control_server_listen(dev_t device)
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

int control_server_create(int listener, control_handler *handler, void *context,
			  struct control_server **server)
{
	struct control_server *new = calloc(1, sizeof(*new));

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

void control_server_admit_guests(struct control_server *server)
{
	server->admits_guests = true;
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

static void release(struct slot *slot)
{
	close(slot->connection.fd);
	slot->connection.fd = -1;
	free(slot->connection.guest.groups);
}

static void release_if_finished(struct slot *slot)
{
	if (slot->connection.fd < 0 || !slot->answered || io_await(slot->connection.fd, 0) != 0)
		return;
	pthread_join(slot->thread, NULL);
	release(slot);
}

static struct slot *find_free_slot(struct slot *slots, size_t count)
{
	struct slot *found = NULL;

	for (struct slot *slot = slots; slot < slots + count; slot++) {
		release_if_finished(slot);
		if (slot->connection.fd < 0)
			found = slot;
	}
	return found;
}

static struct slot *find_slot_for_guest(struct control_server *server, uid_t guest)
{
	struct slot *slots = server->slots + OWNER_SLOTS;
	struct slot *found = find_free_slot(slots, GUEST_SLOTS);
	unsigned taken = 0;

	for (const struct slot *slot = slots; slot < slots + GUEST_SLOTS; slot++)
		taken += slot->connection.fd >= 0 && slot->connection.guest.uid == guest;
	return taken < SLOTS_OF_A_GUEST ? found : NULL;
}

/* The groups are those that the peer had when it connected. The caller frees them. */
static int read_groups(int fd, struct credentials *guest)
{
	socklen_t size = 0;

	if (getsockopt(fd, SOL_SOCKET, SO_PEERGROUPS, NULL, &size) == 0)
		return 0;
	guest->groups = errno == ERANGE ? malloc(size) : NULL;
	if (!guest->groups || getsockopt(fd, SOL_SOCKET, SO_PEERGROUPS, guest->groups, &size) < 0)
		return -errno;
	guest->group_count = size / sizeof(gid_t);
	return 0;
}

/* Takes `fd`. `guest` is NULL for the owner and root. */
static void start(struct control_server *server, struct slot *slot, int fd,
		  const struct ucred *guest)
{
	*slot = (struct slot){
		.connection = { .fd = fd, .handler = server->handler, .context = server->context }
	};
	if (guest)
		slot->connection.guest =
			(struct credentials){ .uid = guest->uid, .gid = guest->gid };
	if ((guest && read_groups(fd, &slot->connection.guest) < 0) ||
	    thread_start(&slot->thread, "larder-control", serve_slot, slot) != 0)
		release(slot);
}

/* Takes `fd`. A guest who finds no slot is refused, since the owner may be queued behind. */
static void start_guest(struct control_server *server, int fd, const struct ucred *guest)
{
	struct slot *slot = find_slot_for_guest(server, guest->uid);

	if (slot) {
		start(server, slot, fd, guest);
		return;
	}
	control_send(fd, json_pack("{s:i, s:s}", "error", EUSERS, "message",
				   "too many larder commands are running on this mount; wait for "
				   "some of them to end"));
	close(fd);
}

void control_server_accept(struct control_server *server)
{
	struct slot *slot = find_free_slot(server->slots, OWNER_SLOTS);
	int fd = slot ? accept4(server->listener, NULL, NULL, SOCK_CLOEXEC) : -1;
	struct ucred peer;

	if (fd < 0) {
		usleep(ACCEPT_RETRY_US); /* out of slots or descriptors: the client stays queued */
		return;
	}

	bool known = control_peer(fd, &peer) == 0;

	if (known && (peer.uid == 0 || peer.uid == geteuid()))
		start(server, slot, fd, NULL);
	else if (known && server->admits_guests)
		start_guest(server, fd, &peer);
	else
		close(fd);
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
			release(&server->slots[i]);
	free(server);
}
