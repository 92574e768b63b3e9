#include "exporter.h"

#include <errno.h>
#include <microhttpd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/address.h>
#include <larder/base/log.h>
#include <larder/daemon/metrics.h>

#include "stats.h"

#define MAX_CONNECTIONS 32U
#define IDLE_SECONDS	10U
#define CONTENT_TYPE	"text/plain; version=0.0.4; charset=utf-8"

static char *render(struct daemon *daemon)
{
	json_t *stats = stats_collect(daemon);
	char *text = metrics_render(daemon->paths.mountpoint, stats, tree_latencies(daemon->tree));

	json_decref(stats);
	return text;
}

int exporter_handle(struct daemon *daemon, struct control_request *request)
{
	int file = control_request_file(request);
	char *text = file < 0 ? NULL : render(daemon);
	bool written = text && dprintf(file, "%s", text) >= 0;

	free(text);
	if (file >= 0)
		close(file);
	if (!written)
		return problem_set(&request->problem, -EIO, "the daemon cannot write its metrics");
	request->result = json_object();
	return 0;
}

static enum MHD_Result respond(struct MHD_Connection *connection, unsigned status, const char *text)
{
	struct MHD_Response *response =
		MHD_create_response_from_buffer(strlen(text), (void *)text, MHD_RESPMEM_MUST_COPY);
	enum MHD_Result result = MHD_NO;

	if (!response)
		return MHD_NO;
	if (MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, CONTENT_TYPE) &&
	    MHD_add_response_header(response, MHD_HTTP_HEADER_ALLOW, "GET, HEAD"))
		result = MHD_queue_response(connection, status, response);
	MHD_destroy_response(response);
	return result;
}

/* NOLINTBEGIN(readability-non-const-parameter): the library's signature */
static enum MHD_Result answer(void *daemon, struct MHD_Connection *connection, const char *url,
			      const char *method, const char *version, const char *upload,
			      size_t *upload_size, void **state)
/* NOLINTEND(readability-non-const-parameter) */
{
	if (strcmp(method, MHD_HTTP_METHOD_GET) != 0 && strcmp(method, MHD_HTTP_METHOD_HEAD) != 0)
		return respond(connection, MHD_HTTP_METHOD_NOT_ALLOWED, "Use GET.\n");
	if (strcmp(url, "/metrics") != 0)
		return respond(connection, MHD_HTTP_NOT_FOUND,
			       "larder's metrics are at /metrics.\n");

	char *text = render(daemon);
	enum MHD_Result result = text ? respond(connection, MHD_HTTP_OK, text) : MHD_NO;

	free(text);
	return result;
}

/* Made here, since the library does not say why it could not. */
static int open_listener(const char *text)
{
	struct address address;
	int error = address_parse(text, &address);

	if (error)
		return error;

	int fd = socket(address.any.sa_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

	if (fd < 0)
		return -errno;
	if (setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int)) == 0 &&
	    bind(fd, &address.any, address.length) == 0 && listen(fd, SOMAXCONN) == 0)
		return fd;
	error = -errno;
	close(fd);
	return error;
}

static int listen_and_serve(struct daemon *daemon, struct problem *problem)
{
	const char *address = daemon->config.metrics.listen;

	if (!*address)
		return 0;

	int listener = open_listener(address);

	if (listener < 0)
		return problem_set(problem, listener,
				   "cannot listen on %s: %s; change metrics.listen", address,
				   strerror(-listener));
	daemon->exporter = MHD_start_daemon(
		MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_ITC, 0, NULL, NULL, answer, daemon,
		MHD_OPTION_LISTEN_SOCKET, listener, MHD_OPTION_CONNECTION_LIMIT, MAX_CONNECTIONS,
		MHD_OPTION_CONNECTION_TIMEOUT, IDLE_SECONDS, MHD_OPTION_END);
	/* The library closes the socket on some failures; the process is about to end in any case.
	 */
	return daemon->exporter
		       ? 0
		       : problem_set(problem, -EIO, "cannot start the server for metrics.listen");
}

int exporter_start(struct daemon *daemon, struct problem *problem)
{
	int error = listen_and_serve(daemon, problem);

	daemon->exporter_waits =
		error == -EADDRINUSE && daemon->dir && daemon->dir->predecessor_lingers;
	if (!daemon->exporter_waits)
		return error;
	log_warning("a larder that was killed has yet to end, so %s is taken; the metrics will be "
		    "served there once it is free",
		    daemon->config.metrics.listen);
	return 0;
}

void exporter_retry(struct daemon *daemon)
{
	struct problem problem;

	if (!daemon->exporter_waits)
		return;
	lock_acquire(&daemon->reload_lock);
	int error = listen_and_serve(daemon, &problem);
	lock_release(&daemon->reload_lock);

	daemon->exporter_waits = error == -EADDRINUSE;
	if (error && !daemon->exporter_waits)
		log_warning("%s", problem.text);
}

void exporter_stop(struct daemon *daemon)
{
	if (daemon->exporter)
		MHD_stop_daemon(daemon->exporter);
}
