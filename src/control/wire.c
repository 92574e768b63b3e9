#include "wire.h"

#include <errno.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>
#include <sys/sysmacros.h>

#include "io.h"

#define PACKET_MAX 65536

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

int control_send(int fd, json_t *message)
{
	char packet[PACKET_MAX];
	size_t size = message ? json_dumpb(message, packet, sizeof(packet), JSON_COMPACT) : 0;

	json_decref(message);
	if (size == 0)
		return -ENOMEM;
	if (size > sizeof(packet))
		return -EMSGSIZE;
	return send(fd, packet, size, MSG_DONTWAIT | MSG_NOSIGNAL) < 0 ? -errno : 0;
}

int control_receive(int fd, int64_t deadline, json_t **message)
{
	char packet[PACKET_MAX];
	int error = io_await(fd, deadline);
	ssize_t size;

	if (error)
		return error;
	size = recv(fd, packet, sizeof(packet), MSG_DONTWAIT | MSG_TRUNC);
	if (size <= 0)
		return size == 0 ? -ECONNRESET : -errno;
	if ((size_t)size > sizeof(packet))
		return -EMSGSIZE;
	*message = json_loadb(packet, (size_t)size, 0, NULL);
	return *message ? 0 : -EBADMSG;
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
