/* Running calls in a user's name. <larder/backing/user.h> says when and why. */
#pragma once

#include <larder/backing/backing.h>

struct call;

void user_init(struct backing *backing);
/* Lets a call be made in the name of the thread's user, as call_create() does for one by path. */
void user_attach(struct call *call);
/*
 * As call_create(), for a call that the server judges anew even on an open file. A write or a flush
 * is no such call, and must not be tried twice: it may report the error of an earlier write.
 */
struct call *call_create_for_user(struct backing *backing, const struct backing_target *target,
				  ssize_t (*run)(struct call *call));
/* Runs a call, on a worker. */
ssize_t user_run(struct call *call);
/* Whether this worker is running a call in a user's name. */
bool user_is_assumed(void);
