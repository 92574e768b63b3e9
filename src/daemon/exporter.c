#include "exporter.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/address.h>
#include <larder/base/log.h>
#include <larder/daemon/metrics.h>

#include "http.h"
#include "stats.h"
#include "succession.h"

static char *render(void *context)
{
	struct daemon *daemon = context;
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

static int refuse(const char *address, int error, struct problem *problem)
{
	return problem_set(problem, error, "cannot listen on %s: %s; change metrics.listen",
			   address, strerror(-error));
}

/* 0 for no address. */
static uint32_t port_of(const char *text)
{
	struct address address;

	if (!*text || address_parse(text, &address) < 0)
		return 0;
	return ntohs(address.any.sa_family == AF_INET ? address.v4.sin_port : address.v6.sin6_port);
}

int exporter_check(struct daemon *daemon, struct problem *problem)
{
	const char *address = daemon->config.metrics.listen;

	if (!*address)
		return 0;

	int listener = open_listener(address);

	if (listener >= 0)
		close(listener);
	if (listener >= 0 || (listener == -EADDRINUSE &&
			      port_of(address) == takeover_mount(daemon->takeover)->metrics_port))
		return 0;
	return refuse(address, listener, problem);
}

static int listen_and_serve(struct daemon *daemon, struct problem *problem)
{
	const char *address = daemon->config.metrics.listen;

	if (!*address)
		return 0;

	int listener = open_listener(address);

	if (listener < 0)
		return refuse(address, listener, problem);
	daemon->exporter = http_start(listener, render, daemon);
	/* The library closes the socket on some failures; the process is about to end in any case.
	 */
	return daemon->exporter
		       ? 0
		       : problem_set(problem, -EIO, "cannot start the server for metrics.listen");
}

int exporter_start(struct daemon *daemon, struct problem *problem)
{
	int error = listen_and_serve(daemon, problem);

	takeover_mount(daemon->takeover)->metrics_port = port_of(daemon->config.metrics.listen);
	daemon->exporter_waits =
		error == -EADDRINUSE &&
		(daemon->is_successor || (daemon->dir && daemon->dir->predecessor_lingers));
	if (!daemon->exporter_waits)
		return succession_put_up_with(daemon, error, problem,
					      "no metrics are served there");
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
	http_stop(daemon->exporter);
}
