/*
 * The supervisor: the process that `larder mount` becomes. It holds the kernel's connection, and
 * has a serving process answer it. When that one dies, or `larder restart` asks, it starts a
 * successor. supervision.h is the serving process's end.
 *
 * The supervisor keeps descriptors for the successors without knowing what they are, so it can stay
 * while the serving process is upgraded. It has one thread, and never touches the backing mount.
 *
 * Invariants:
 * - One process at a time uses the connection and the cache. A successor gets its turn only once
 *   its predecessor can run no further instruction.
 * - A serving process is asked to leave only after its successor has passed its checks.
 * - No serving process outlives the supervisor.
 */
#pragma once

#include <jansson.h>
#include <stdbool.h>

#include <larder/base/problem.h>

/* Unless this variable is empty, the supervisor dies with a serving process that crashes. */
#define SUPERVISOR_NO_RECOVERY "LARDER_NO_RECOVERY"

/* The descriptors of a new mount, which every serving process gets. */
struct supervisor_mount {
	int device, listener;
	int sentinel; /* under auto_unmount, fusermount3 waits for this one to be closed; or -1 */
};

struct supervisor_host {
	void *context;
	/* Runs in the first serving process, which is forked. Returns its exit status. */
	int (*serve)(void *context, int channel);
	/* Mounts. The caller closes the descriptors. */
	int (*mount)(void *context, bool check_permissions, struct supervisor_mount *mount,
		     struct problem *problem);
	/* Ends the connection, and detaches the mount if it is still there. */
	void (*unmount)(void *context);
	/* The first start has ended with this exit status. Returns whether the mount is to stay. */
	bool (*started)(void *context, int status);
	/* Passes a state on to systemd. */
	void (*notify)(void *context, const char *state);
};

struct supervisor_options {
	const char *mountpoint; /* for messages */
	char *const *command;	/* the arguments of a successor, ending with NULL */
	json_t *facts;		/* borrowed, and given to every serving process */
	int signals;		/* a signalfd for SIGCHLD, SIGHUP, SIGINT and SIGTERM */
	struct supervisor_host host;
};

/*
 * Runs the mount to its end, and returns the exit status. If the last serving process was killed,
 * so is the caller. Call it while the process has one thread.
 */
int supervisor_run(const struct supervisor_options *options);

/*
 * The two halves of `larder restart`. The first offers the calling program as the successor, and
 * gives `*request`, which is for supervision_ask_restart(), and `*answer`. The second takes
 * `answer`, and waits for the result. On success, `problem` has a line for each warning.
 */
int supervisor_offer_program(int *request, int *answer, struct problem *problem);
int supervisor_await_restart(int answer, struct problem *problem);
