/*
 * One serving process following another. The first prepares for its successors as it starts. A
 * successor goes through the same start, but takes from its predecessor what it cannot make anew.
 */
#pragma once

#include <jansson.h>

#include "state.h"

/* The names under which the supervisor keeps descriptors, beside those of the takeover state. */
#define KEPT_LOCK "lock"
#define KEPT_ROOT "root"

/* What is fixed for the life of the mount, for the supervisor to hand out. NULL without memory. */
json_t *succession_facts(const struct daemon_options *options, const struct mount_paths *paths);

/* These are the steps of a start, in their order. */

/* Reads the facts. A successor also loads its settings into `options`, which is NULL for the first.
 */
int succession_begin(struct daemon *daemon, struct daemon_options *options,
		     struct problem *problem);
/* Gives the identity of the filesystem that the first process found at BACKING. */
void succession_backing(const struct daemon *daemon, struct backing_identity *identity);
/*
 * Call this once the cache directory and the backing mount are open. A successor makes its last
 * checks, and waits until its predecessor has ended.
 */
int succession_take_turn(struct daemon *daemon, struct problem *problem);
/* Opens the store, on the database that the predecessor had. */
int succession_open_store(struct daemon *daemon, struct problem *problem);
/* Opens the predecessor's files again. Call it before any background work starts. */
int succession_resume(struct daemon *daemon);
/* Tells the supervisor that the mount answers. */
void succession_report_ready(struct daemon *daemon);

/*
 * Returns `error`, unless this process follows a crash. Then the mount has nothing to fall back on,
 * so the problem is logged with what it costs, and the result is 0.
 */
int succession_put_up_with(const struct daemon *daemon, int error, const struct problem *problem,
			   const char *cost);

/* Keeps daemon->config for a successor that follows a crash. Needs the reload lock, once serving.
 */
void succession_save_settings(struct daemon *daemon);

/* Exits for the successor that is waiting. It returns only if that would harm a client. */
void succession_leave(struct daemon *daemon);
