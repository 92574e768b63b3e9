/* The process that `larder mount` starts: it becomes the supervisor, which mounts and unmounts. */
#include <larder/daemon/daemon.h>

#include <fcntl.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include <larder/base/log.h>
#include <larder/base/mounts.h>
#include <larder/base/syscall.h>
#include <larder/control/server.h>
#include <larder/supervisor/supervisor.h>

#include "process.h"
#include "serve.h"
#include "succession.h"

struct host {
	const struct daemon_options *options;
	struct mount_paths paths;
	int ready;   /* where the caller of `larder mount` waits; -1 in the foreground */
	int signals; /* the supervisor's signalfd */
	struct fuse_session *mount;
};

static int serve_first(void *context, int channel)
{
	const struct host *host = context;

	close(host->signals);
	if (host->ready >= 0)
		close(host->ready);
	return serve_as_first(host->options, channel);
}

static int open_listener(const char *mountpoint, struct problem *problem)
{
	struct mount_info mount;
	int fd = mounts_find(mountpoint, &mount) ?: control_server_listen(mount.device);

	return fd < 0 ? problem_set(problem, fd, "cannot open the control socket: %s",
				    strerror(-fd))
		      : fd;
}

/* One bit for each of the lowest descriptors that is a socket. */
static uint64_t find_sockets(void)
{
	uint64_t sockets = 0;

	for (int fd = 0; fd < 64; fd++) {
		int type;

		if (getsockopt(fd, SOL_SOCKET, SO_TYPE, &type, &(socklen_t){ sizeof(type) }) == 0)
			sockets |= (uint64_t)1 << fd;
	}
	return sockets;
}

/* libfuse does not say which socket it has left open for auto_unmount. */
static int make_mount(void *context, bool check_permissions, struct supervisor_mount *mount,
		      struct problem *problem)
{
	struct host *host = context;
	const struct session_options options = { .mountpoint = host->paths.mountpoint,
						 .source = host->paths.backing,
						 .mount_options = host->options->mount_options,
						 .check_permissions = check_permissions };
	uint64_t earlier = find_sockets();

	mount->device = session_mount(&options, &host->mount, problem);
	if (mount->device < 0)
		return mount->device;

	uint64_t added = find_sockets() & ~earlier;

	mount->listener = open_listener(options.mountpoint, problem);
	if (mount->listener < 0) {
		close(mount->device);
		session_unmount(host->mount);
		return mount->listener;
	}
	mount->sentinel = added ? fcntl(__builtin_ctzll(added), F_DUPFD_CLOEXEC, 0) : -1;
	return 0;
}

static void end_mount(void *context)
{
	session_unmount(((struct host *)context)->mount);
}

/* A caller that was interrupted has reported a failure, so the mount must not stay. */
static bool note_start(void *context, int status)
{
	const struct host *host = context;

	if (host->ready >= 0)
		return process_report(host->ready, status) == 0;
	if (status == DAEMON_SUCCEEDED)
		process_notify("READY=1");
	return true;
}

static void notify(void *context, const char *state)
{
	process_notify(state);
}

static enum daemon_outcome supervise(struct host *host)
{
	const struct supervisor_options options = {
		.mountpoint = host->paths.mountpoint,
		.command = host->options->command,
		.facts = succession_facts(host->options, &host->paths),
		.signals = host->signals = process_prepare(),
		.host = { host, serve_first, make_mount, end_mount, note_start, notify },
	};
	int status = DAEMON_FAILED;

	if (options.facts && options.signals >= 0) {
		status = supervisor_run(&options);
	} else {
		log_error("cannot start: %s", strerror(options.facts ? -options.signals : ENOMEM));
		note_start(host, status);
	}
	json_decref(options.facts);
	return status;
}

enum daemon_outcome daemon_run(const struct daemon_options *options)
{
	struct host host = { .options = options, .ready = -1 };
	enum daemon_outcome outcome = DAEMON_FAILED;
	struct problem problem;

	if (session_check_options(options->mount_options, &problem) < 0) {
		log_error("%s", problem.text);
		return DAEMON_BAD_OPTION;
	}
	if (mount_paths_prepare(&host.paths, options, &problem) != 0) {
		log_error("%s", problem.text);
		return DAEMON_FAILED;
	}

	int side = options->foreground ? 0 : process_fork(&host.ready, &outcome);

	if (side < 0)
		log_error("cannot start the daemon: %s", strerror(-side));
	return side == 0 ? supervise(&host) : outcome;
}
