#include "wire.h"

#include <errno.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>
#include <sys/sysmacros.h>

#include <larder/base/util.h>

#include "io.h"

void control_name_prefix(char *prefix, size_t size, dev_t device)
{
	snprintf(prefix, size, "larder/%u:%u/", major(device), minor(device));
}

struct control_address control_address(const char *name)
{
	struct control_address address = { .socket.sun_family = AF_UNIX };
	size_t length = strnlen(name, sizeof(address.socket.sun_path) - 1);

	memcpy(address.socket.sun_path + 1, name, length);
	address.length = offsetof(struct sockaddr_un, sun_path) + 1 + length;
	return address;
}

int control_socket(void)
{
	int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

	return fd < 0 ? -errno : fd;
}

int control_peer(int fd, struct ucred *peer)
{
	socklen_t size = sizeof(*peer);

	return getsockopt(fd, SOL_SOCKET, SO_PEERCRED, peer, &size) == 0 ? 0 : -errno;
}

int control_check_guest(const char *command, const char *mount, uid_t owner,
			struct problem *problem)
{
	static const char *const open_to_guests[] = { "list", "log", "stats", "status", "warm" };

	for (size_t i = 0; i < ARRAY_SIZE(open_to_guests); i++)
		if (strcmp(command, open_to_guests[i]) == 0)
			return 0;
	return problem_set(problem, -EACCES,
			   "%s was mounted by uid %u; only its owner and root may do this", mount,
			   owner);
}

int control_send(int fd, json_t *message)
{
	char packet[CONTROL_PACKET_MAX];
	size_t size = message ? json_dumpb(message, packet, sizeof(packet), JSON_COMPACT) : 0;

	json_decref(message);
	if (size == 0)
		return -ENOMEM;
	if (size > sizeof(packet))
		return -EMSGSIZE;
	return send(fd, packet, size, MSG_DONTWAIT | MSG_NOSIGNAL) < 0 ? -errno : 0;
}

int control_send_data(int fd, const void *bytes, size_t size, int64_t deadline)
{
	struct iovec parts[] = { { "", 1 }, { (void *)bytes, size } };
	const struct msghdr message = { .msg_iov = parts, .msg_iovlen = ARRAY_SIZE(parts) };

	while (sendmsg(fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL) < 0) {
		int error = errno == EAGAIN ? io_await_room(fd, deadline) : -errno;

		if (error)
			return error;
	}
	return 0;
}

int control_receive_packet(int fd, int64_t deadline, struct control_packet *packet)
{
	int error = io_await(fd, deadline);
	ssize_t size;

	packet->message = NULL;
	if (error)
		return error;
	/* A peer that closes with our packets unread causes this error once, ahead of its own. */
	do
		size = recv(fd, packet->bytes, sizeof(packet->bytes), MSG_DONTWAIT | MSG_TRUNC);
	while (size < 0 && errno == ECONNRESET);
	if (size <= 0)
		return size == 0 ? -ECONNRESET : -errno;
	if ((size_t)size > sizeof(packet->bytes))
		return -EMSGSIZE;
	packet->data = packet->bytes + 1;
	packet->size = (size_t)size - 1;
	if (!packet->bytes[0])
		return 0;
	packet->message = json_loadb(packet->bytes, (size_t)size, 0, NULL);
	return packet->message ? 0 : -EBADMSG;
}

int control_receive(int fd, int64_t deadline, json_t **message)
{
	struct control_packet packet;
	int error = control_receive_packet(fd, deadline, &packet);

	*message = packet.message;
	return error || *message ? error : -EBADMSG;
}

struct parcel {
	char byte;
	struct iovec data;
	_Alignas(struct cmsghdr) char rights[CMSG_SPACE(sizeof(int))];
};

static struct msghdr message_of(struct parcel *parcel)
{
	*parcel = (struct parcel){ .data = { &parcel->byte, 1 } };
	return (struct msghdr){ .msg_iov = &parcel->data,
				.msg_iovlen = 1,
				.msg_control = parcel->rights,
				.msg_controllen = CMSG_LEN(sizeof(int)) };
}

int control_send_file(int fd, int file)
{
	struct parcel parcel;
	struct msghdr message = message_of(&parcel);
	struct cmsghdr *header = (struct cmsghdr *)parcel.rights;

	header->cmsg_len = CMSG_LEN(sizeof(file));
	header->cmsg_level = SOL_SOCKET;
	header->cmsg_type = SCM_RIGHTS;
	memcpy(CMSG_DATA(header), &file, sizeof(file));
	return sendmsg(fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL) < 0 ? -errno : 0;
}

int control_receive_file(int fd, int64_t deadline)
{
	struct parcel parcel;
	struct msghdr message = message_of(&parcel);
	int file, error = io_await(fd, deadline);

	if (error)
		return error;
	if (recvmsg(fd, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC) < 0)
		return -errno;

	const struct cmsghdr *header = CMSG_FIRSTHDR(&message);

	if (!header || header->cmsg_type != SCM_RIGHTS ||
	    header->cmsg_len != CMSG_LEN(sizeof(file)))
		return -EBADMSG;
	memcpy(&file, CMSG_DATA(header), sizeof(file));
	return file;
}
