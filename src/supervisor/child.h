/* A serving process, as the supervisor starts it and sees it end. */
#pragma once

#include <larder/supervisor/supervisor.h>

#include "channel.h"

enum child_stage {
	CHILD_CHECKING, /* whether it can take over; or it is the first, and is starting */
	CHILD_WAITING,	/* for its turn */
	CHILD_RESUMING,
	CHILD_SERVING,
	CHILD_LEAVING,	/* it has said that it exits for its successor */
	CHILD_STOPPING, /* it is ending the mount */
};

/* A `pid` of 0 stands for no child, and then no other field counts. */
struct child {
	pid_t pid;
	enum child_stage stage;
	int channel, lifeline;
	int holder;	      /* -1 once the holder is the one that a successor will ask */
	struct files program; /* "program", and perhaps "settings" */
	bool asked_for;	      /* by `larder restart`, which still waits */
	bool has_served;
	unsigned stops_sent;
	bool reaped;
	int status;	       /* as waitpid() gives it; a kill while it is unknown */
	struct problem reason; /* why it could not start, if it has said */
};

/* Forks the first serving process, which takes `program`. In that process this does not return. */
int child_fork(struct child *child, const struct supervisor_options *options, int program);
/* Runs a successor. It gets duplicates of `program` and of the `kept` descriptors. */
int child_run(struct child *child, const struct supervisor_options *options,
	      const struct files *program, const struct files *kept, bool asked_for);

/* Kills the child, and waits until none of its threads can run. Some may stay stuck in a call. */
void child_kill(struct child *child);
/* Waits for the child's exit, however long that takes. */
void child_await_exit(struct child *child);
/* Lets go of a child that has been killed, and of its holder. */
void child_finish(struct child *child);
/* Says how the child has ended, as in "was killed (Aborted)". */
void child_describe_end(const struct child *child, struct problem *text);
