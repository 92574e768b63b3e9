#include "log_requests.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/control/control.h>
#include <larder/ops/inspect.h>
#include <larder/requestlog/requestlog.h>

#define TAKE_INTERVAL (25 * MILLISECOND)

_Static_assert(REQUEST_LINE_MAX <= CONTROL_DATA_MAX, "any line must fit in a packet");

struct relay {
	struct tree *tree;
	struct control_request *request;
	size_t used;
	char packet[CONTROL_DATA_MAX];
};

static int flush(struct relay *relay)
{
	size_t size = relay->used;

	relay->used = 0;
	return control_report_data(relay->request, relay->packet, size);
}

static int add(struct relay *relay, const struct request_line *line)
{
	size_t size = request_line_encode(line, relay->packet + relay->used,
					  sizeof(relay->packet) - relay->used);

	relay->used += size;
	return size ? 0 : flush(relay) ?: add(relay, line);
}

/* Whether the process spelled the last name of the line's path itself. */
static bool gives_name(const struct request_line *line)
{
	static const char *const operations[] = { "lookup", "create", "mknod",	"mkdir", "symlink",
						  "unlink", "rmdir",  "rename", NULL };

	for (const char *const *op = operations; *op; op++)
		if (strcmp(line->op, *op) == 0)
			return true;
	return false;
}

static bool is_visible(const struct relay *relay, const struct request_line *line)
{
	const struct credentials *guest = relay->request->guest;

	return !guest || (inspect_is_visible(relay->tree, guest, line->path, gives_name(line)) &&
			  inspect_is_visible(relay->tree, guest, line->new_path, true));
}

static int relay_line(struct relay *relay, struct request_line *line)
{
	char *path = NULL;

	if (line->facts.nodeid) {
		path = inspect_path(relay->tree, line->facts.nodeid, line->path);
		line->path = path ?: "";
		line->facts.nodeid = 0;
	}

	int error = is_visible(relay, line) ? add(relay, line) : 0;

	free(path);
	return error;
}

static int relay_lines(struct relay *relay, struct request_listener *listener, bool roll)
{
	struct request_line line;
	const char *lines;
	size_t size = request_listener_take(listener, roll, &lines), length;
	int error = 0;

	for (size_t at = 0; !error && (length = request_line_decode(&line, lines + at, size - at));
	     at += length)
		error = relay_line(relay, &line);
	return error || !relay->used ? error : flush(relay);
}

static void keep_relaying(struct relay *relay, struct request_listener *listener)
{
	bool roll = json_is_true(json_object_get(relay->request->arguments, "running"));

	/* The lines of the last pause are sent even if the daemon is stopping. */
	for (int error = flush(relay); !error;) {
		error = control_pause(relay->request, TAKE_INTERVAL);
		error = relay_lines(relay, listener, roll) ?: error;
	}
}

int log_requests_handle(struct daemon *daemon, struct control_request *request)
{
	if (control_number(request->arguments, "format") != REQUEST_LINE_FORMAT)
		return problem_set(&request->problem, -EPROTO,
				   "this mount runs larder " LARDER_VERSION
				   ", whose log differs; use that release's command");

	struct relay relay = { .tree = daemon->tree, .request = request };
	struct request_listener *listener = request_listener_create(
		request->guest ? request->guest->uid : REQUEST_LOG_ALL_USERS);

	if (!listener)
		return problem_set(&request->problem, -ENOMEM, "the daemon is out of memory");
	keep_relaying(&relay, listener);
	request_listener_destroy(listener);
	request->result = json_object();
	return 0;
}
