/*
 * Runs a mount: starts, reloads and stops every other module.
 *
 * The process that `larder mount` starts becomes the supervisor (supervisor.h), and the modules run
 * in its child, the serving process. That has one struct daemon (src/daemon/state.h), which owns
 * the cache directory, the other modules' objects and the settings in effect. The daemon also
 * answers the control socket's requests, the user.larder.* xattrs and the metrics endpoint.
 *
 * Invariants:
 * - A module starts after the modules that it uses, and is destroyed before them.
 * - Reloads run one at a time, under the reload lock. A reload that fails changes nothing.
 * - The daemon checks its paths and leaves its parent, both by forking, before any thread starts.
 */
#pragma once

#include <stdbool.h>

#include <larder/config/config.h>

struct daemon_options {
	const char *backing, *mountpoint; /* as the user typed them */
	const char *mount_options;	  /* for the kernel and libfuse, with commas between them */
	bool read_only;
	bool shared; /* other users may enter */
	bool check_permissions;
	bool quiet; /* do not announce the mount and its cache */
	bool foreground;
	char *const
		*command; /* runs `larder mount` again with the same arguments; ends with NULL */
	struct config config;
	/* Where reloads read from. It must last until the process ends, and have a `directory`. */
	const struct config_source *source;
};

enum daemon_outcome {
	DAEMON_SUCCEEDED,
	DAEMON_FAILED,
	DAEMON_BAD_OPTION
};

/*
 * Mounts, serves until unmounted, and logs any failure. Unless in the foreground it forks, and then
 * returns twice: in the caller once the mount answers, and in the daemon at its end. Call it while
 * the process has one thread, and exit afterwards.
 */
enum daemon_outcome daemon_run(const struct daemon_options *options);

/* Whether a supervisor has run this process, by `command`, to take over a mount. */
bool daemon_is_successor(void);
/* For such a process, in place of daemon_run(). It fills in `options->config` by itself. */
enum daemon_outcome daemon_succeed(struct daemon_options *options);

/* Returns -EINVAL if the settings ask for an optional part that this build lacks. Any thread. */
int daemon_check_features(const struct config *config, struct problem *problem);
