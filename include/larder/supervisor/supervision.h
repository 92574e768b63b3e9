/*
 * A serving process's tie to its supervisor (supervisor.h).
 *
 * The first process joins, has the supervisor mount, and reports that it is ready. A successor
 * joins, checks what it can while its predecessor still serves, awaits its turn, fetches the
 * predecessor's descriptors, commits, and reports that it is ready.
 *
 * The functions are for the main thread, unless they say otherwise.
 */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <sys/types.h>

#include <larder/base/problem.h>

struct supervision;

/* The channel of a process that a supervisor has started as a successor; -1 in any other. */
int supervision_inherited_channel(void);

/* Takes `channel`. Call it while the process has one thread. The result is never freed. */
int supervision_join(int channel, struct supervision **supervision, struct problem *problem);

/* The supervisor's `facts`, borrowed. */
const json_t *supervision_facts(const struct supervision *supervision);
/* Whether `larder restart` has started this process, rather than a crash or `larder mount`. */
bool supervision_was_asked_for(const struct supervision *supervision);

/* Has the supervisor keep a duplicate of `fd` for all successors. */
int supervision_keep(struct supervision *supervision, const char *name, int fd);
/* Returns a descriptor that the supervisor has given, for the caller to close; or -1. */
int supervision_take(struct supervision *supervision, const char *name);
/* The names of the supervisor's own descriptors. */
#define SUPERVISION_DEVICE   "device"
#define SUPERVISION_LISTENER "listener"

/*
 * Keeps the settings for a successor that runs this very program, and has the supervisor log to
 * `log_file`, as log_use_file() takes it. Safe on any thread. Accepts NULL.
 */
void supervision_save_settings(struct supervision *supervision, const void *bytes, size_t size,
			       const char *log_file);
/* Returns whether a predecessor has saved any. */
bool supervision_load_settings(struct supervision *supervision, void *bytes, size_t size);

/* Has the supervisor mount, and give its own descriptors. */
int supervision_mount(struct supervision *supervision, bool check_permissions,
		      struct problem *problem);

struct supervision_turn {
	unsigned column;    /* as for takeover_load() */
	unsigned restarts;  /* this one included */
	bool follows_fault; /* the predecessor has crashed by itself, and was not killed */
};

/* Reports that the checks have passed, and waits until the predecessor has ended. */
int supervision_await_turn(struct supervision *supervision, struct supervision_turn *turn,
			   struct problem *problem);
/* A takeover_fetcher, whose context is the supervision. */
void supervision_fetch(void *context, int *numbers, size_t count);
/*
 * Makes this process the one that a successor takes over from. The predecessor's sockets, and its
 * files on `cache_device`, are closed by the time that this returns.
 */
void supervision_commit(struct supervision *supervision, dev_t cache_device);

/* `warning` is for `larder restart`, and may be empty. */
void supervision_report_ready(struct supervision *supervision, const char *warning);
/* The process cannot start, and is about to exit with `status`. */
void supervision_report_failure(struct supervision *supervision, int status, const char *reason);

/* The descriptor to poll for orders. */
int supervision_fd(const struct supervision *supervision);
/* Make way for a successor: call supervision_leave() or supervision_refuse(). */
#define SUPERVISION_LEAVE (-1)
/* Returns the next order, which is that or a signal's number, or 0 for none. Does not wait. */
int supervision_next_order(struct supervision *supervision);
_Noreturn void supervision_leave(struct supervision *supervision);
void supervision_refuse(struct supervision *supervision, const char *reason);

/*
 * Passes on the `request` of supervisor_offer_program(), which it borrows. Safe on any thread.
 * Accepts NULL.
 */
int supervision_ask_restart(struct supervision *supervision, int request);
/* Has the supervisor pass a state on to systemd. */
void supervision_notify(struct supervision *supervision, const char *state);

/* The mount is ending: the supervisor lets go of what it keeps, and starts no successor. */
void supervision_begin_stop(struct supervision *supervision);
/* Has the supervisor unmount. Close the FUSE device first. */
void supervision_unmount(struct supervision *supervision);
