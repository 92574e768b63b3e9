#include <larder/control/connection.h>

#include <errno.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <linux/sockios.h>

#include <larder/base/clock.h>
#include <larder/base/escape.h>

#include "guest_file.h"
#include "io.h"
#include "wire.h"

#define REQUEST_TIMEOUT	  (5 * SECOND)
#define PROGRESS_INTERVAL (50 * MILLISECOND)
#define STOP_POLL	  (100 * MILLISECOND)

int control_report_progress(struct control_request *request, uint64_t done, uint64_t total)
{
	struct control_connection *connection = request->connection;
	int64_t now = clock_monotonic();
	int unread;

	if (connection->stopping)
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

int control_report_data(struct control_request *request, const void *bytes, size_t size)
{
	struct control_connection *connection = request->connection;
	int error;

	do
		error = control_send_data(connection->fd, bytes, size,
					  clock_monotonic() + STOP_POLL);
	while (error == -ETIMEDOUT && !connection->stopping);
	/* The result is sent without waiting, so it must find room. */
	while (!error && !connection->stopping &&
	       io_await_room(connection->fd, clock_monotonic() + STOP_POLL) == -ETIMEDOUT)
		continue;
	return error == -ETIMEDOUT ? -ECANCELED : error;
}

int control_pause(struct control_request *request, int64_t duration)
{
	int error = io_await(request->connection->fd, clock_monotonic() + duration);

	return error == -ETIMEDOUT ? 0 : -ECANCELED;
}

int control_request_file(struct control_request *request)
{
	if (request->guest)
		return guest_file_receive(request->connection->fd);
	return control_receive_file(request->connection->fd, clock_monotonic() + REQUEST_TIMEOUT);
}

static json_t *answer(struct control_connection *connection, json_t *message)
{
	struct control_request request = { .connection = connection,
					   .guest = connection->guest.uid ? &connection->guest
									  : NULL };
	char text[ESCAPED_SIZE(sizeof(request.problem.text))];
	int error;

	if (json_unpack(message, "{s:s, s:o}", "command", &request.command, "arguments",
			&request.arguments) != 0) {
		error = problem_set(&request.problem, -EBADMSG, "the request is malformed");
	} else if (request.guest && control_check_guest(request.command, "the filesystem",
							geteuid(), &request.problem) < 0) {
		error = -EACCES;
	} else if (strcmp(request.command, CONTROL_WATCH) == 0) {
		connection->watching = true;
		return json_pack("{s:{}}", "result");
	} else {
		error = connection->handler(connection->context, &request);
	}
	if (!error)
		return json_pack("{s:o}", "result", request.result);
	return json_pack("{s:i, s:s}", "error", -error, "message",
			 escape_text(text, sizeof(text), request.problem.text));
}

void control_connection_serve(struct control_connection *connection)
{
	json_t *message;

	if (control_receive(connection->fd, clock_monotonic() + REQUEST_TIMEOUT, &message) == 0) {
		control_send(connection->fd, answer(connection, message));
		json_decref(message);
	}
	if (!connection->watching)
		shutdown(connection->fd, SHUT_RDWR);
}
