#include "channel.h"

#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/escape.h>
#include <larder/base/syscall.h>
#include <larder/base/util.h>

/* Room for four escaped paths. */
#define MAX_MESSAGE (96 * KIB)

/* Named descriptors */

static size_t find(const struct files *files, const char *name)
{
	size_t index = 0;

	while (index < files->count && strcmp(files->names[index], name) != 0)
		index++;
	return index;
}

void files_put(struct files *files, const char *name, int fd)
{
	if (fd < 0)
		return;

	int old = files_take(files, name);

	close_and_clear(&old);
	if (files->count == MAX_NAMED_FILES) {
		close(fd);
		return;
	}
	(void)snprintf(files->names[files->count], sizeof(*files->names), "%s", name);
	files->fds[files->count++] = fd;
}

int files_get(const struct files *files, const char *name)
{
	size_t index = find(files, name);

	return index < files->count ? files->fds[index] : -1;
}

int files_take(struct files *files, const char *name)
{
	size_t index = find(files, name);

	if (index == files->count)
		return -1;

	int fd = files->fds[index];

	files->fds[index] = files->fds[--files->count];
	memmove(files->names[index], files->names[files->count], sizeof(*files->names));
	return fd;
}

void files_move(struct files *to, struct files *from)
{
	for (size_t i = 0; i < from->count; i++)
		files_put(to, from->names[i], from->fds[i]);
	from->count = 0;
}

void files_close(struct files *files)
{
	while (files->count)
		close(files->fds[--files->count]);
}

void close_and_clear(int *fd)
{
	if (*fd >= 0)
		close(*fd);
	*fd = -1;
}

/* Packets */

union rights {
	struct cmsghdr header;
	char bytes[CMSG_SPACE(MAX_PACKET_FILES * sizeof(int))];
};

int channel_create(int ends[2])
{
	return errno_result(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends));
}

int packet_send(int channel, const void *bytes, size_t length, const int *fds, size_t count)
{
	union rights rights = { .bytes = { 0 } };
	struct iovec data = { (void *)bytes, length };
	struct msghdr packet = { .msg_iov = &data, .msg_iovlen = 1 };

	if (count > MAX_PACKET_FILES)
		return -E2BIG;
	if (count) {
		rights.header.cmsg_len = CMSG_LEN(count * sizeof(*fds));
		rights.header.cmsg_level = SOL_SOCKET;
		rights.header.cmsg_type = SCM_RIGHTS;
		memcpy(rights.bytes + CMSG_LEN(0), fds, count * sizeof(*fds));
		packet.msg_control = &rights;
		packet.msg_controllen = CMSG_SPACE(count * sizeof(*fds));
	}
	return sendmsg(channel, &packet, MSG_NOSIGNAL | MSG_DONTWAIT) < 0 ? -errno : 0;
}

static int await_packet(int channel, int64_t deadline)
{
	struct pollfd watched = { .fd = channel, .events = POLLIN };
	int ready;

	do {
		int64_t left = MAX(deadline - clock_monotonic(), 0) / MILLISECOND;

		ready = errno_result(poll(&watched, 1, deadline == FOREVER ? -1 : (int)left));
	} while (ready == -EINTR);
	return ready ? MIN(ready, 0) : -ETIMEDOUT;
}

ssize_t packet_receive(int channel, int64_t deadline, void *bytes, size_t size,
		       int fds[MAX_PACKET_FILES], size_t *count)
{
	union rights rights = { .bytes = { 0 } };
	struct iovec data = { bytes, size };
	struct msghdr packet = { .msg_iov = &data,
				 .msg_iovlen = 1,
				 .msg_control = &rights,
				 .msg_controllen = sizeof(rights) };
	ssize_t length = channel < 0 ? -ECONNRESET : await_packet(channel, deadline);

	*count = 0;
	if (length == 0)
		length = errno_result(recvmsg(channel, &packet, MSG_DONTWAIT | MSG_CMSG_CLOEXEC));
	if (length <= 0)
		return length ? length : -ECONNRESET;
	if (CMSG_FIRSTHDR(&packet) && rights.header.cmsg_type == SCM_RIGHTS) {
		*count = (rights.header.cmsg_len - CMSG_LEN(0)) / sizeof(*fds);
		memcpy(fds, rights.bytes + CMSG_LEN(0), *count * sizeof(*fds));
	}
	return length;
}

/* Messages */

int message_send(int channel, const char *kind, json_t *fields, const struct files *files)
{
	json_t *body = json_pack("{s:s, s:[]}", "kind", kind, "files");
	size_t count = files ? files->count : 0;
	int failed = fields ? json_object_update_new(body, fields) : 0;

	for (size_t i = 0; i < count; i++)
		failed |= json_array_append_new(json_object_get(body, "files"),
						json_string(files->names[i]));

	char *text = failed ? NULL : json_dumps(body, JSON_COMPACT);
	int error =
		text ? packet_send(channel, text, strlen(text), files ? files->fds : NULL, count)
		     : -ENOMEM;

	free(text);
	json_decref(body);
	return error;
}

int message_send_file(int channel, const char *kind, const char *name, int fd)
{
	struct files files = { 0 };

	files_put(&files, name, fd);
	return message_send(channel, kind, NULL, &files);
}

json_t *message_text(const char *text)
{
	char escaped[ESCAPED_SIZE(sizeof(struct problem))];

	return json_pack("{s:s}", "text", escape_text(escaped, sizeof(escaped), text));
}

int message_receive(int channel, int64_t deadline, struct message *message)
{
	char text[MAX_MESSAGE];
	int fds[MAX_PACKET_FILES];
	size_t count;
	ssize_t length = packet_receive(channel, deadline, text, sizeof(text), fds, &count);

	if (length < 0)
		return (int)length;
	*message = (struct message){ .body = json_loadb(text, length, 0, NULL) };

	const json_t *names = json_object_get(message->body, "files");

	for (size_t i = 0; i < count; i++)
		files_put(&message->files, json_string_value(json_array_get(names, i)) ?: "",
			  fds[i]);
	/* Descriptors for which there was no room are dropped in silence. */
	if (message->body && count == json_array_size(names))
		return 0;
	message_finish(message);
	return -EBADMSG;
}

void message_finish(struct message *message)
{
	json_decref(message->body);
	files_close(&message->files);
}

bool message_is(const struct message *message, const char *kind)
{
	return strcmp(json_string_value(json_object_get(message->body, "kind")) ?: "", kind) == 0;
}

void message_read_text(const struct message *message, struct problem *text)
{
	char escaped[ESCAPED_SIZE(sizeof(*text))];

	(void)snprintf(escaped, sizeof(escaped), "%s",
		       json_string_value(json_object_get(message->body, "text")) ?: "");
	problem_set(text, 0, "%s", escape_undo(escaped));
}

int64_t message_number(const struct message *message, const char *field)
{
	return json_integer_value(json_object_get(message->body, field));
}
