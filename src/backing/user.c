/* Making calls in a user's name. A worker changes its own credentials alone. */
#include "private.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/fsuid.h>
#include <sys/syscall.h>
#include <unistd.h>

static __thread struct backing_user served;
static __thread bool acting; /* this worker has a user's credentials */

void backing_set_user(const struct backing_user *user)
{
	served = *user;
}

const struct backing_user *backing_user(void)
{
	return &served;
}

static void parse_groups(struct backing_user *user, const char *text)
{
	while (user->group_count < ARRAY_SIZE(user->groups)) {
		char *end;
		gid_t group = strtoul(text, &end, 10);

		if (end == text)
			return;
		user->groups[user->group_count++] = group;
		text = end;
	}
}

/* The thread may have ended and left its id to another user's, whose groups must not count. */
static void read_groups(struct backing_user *user)
{
	char path[32];
	char *line = NULL;
	size_t room = 0;
	bool is_user = false;

	if (!user->thread)
		return;
	(void)snprintf(path, sizeof(path), "/proc/%d/status", user->thread);

	FILE *status = fopen(path, "re");

	if (!status)
		return;
	while (getline(&line, &room, status) > 0) {
		const char *last_field = strrchr(line, '\t');

		if (last_field && strncmp(line, "Uid:", strlen("Uid:")) == 0)
			is_user = strtoul(last_field, NULL, 10) == user->uid;
		else if (last_field && is_user && strncmp(line, "Groups:", strlen("Groups:")) == 0)
			parse_groups(user, last_field);
	}
	free(line);
	(void)fclose(status);
	user->thread = 0;
}

void backing_complete_user(const struct backing *backing)
{
	if (served.uid && backing->users_first)
		read_groups(&served);
}

void user_init(struct backing *backing)
{
	struct backing_user *daemon = &backing->daemon;
	int count = getgroups(ARRAY_SIZE(daemon->groups), daemon->groups);

	daemon->gid = getegid();
	daemon->group_count = MAX(count, 0);
	backing->acts_for_users = backing->remote && geteuid() == 0;
	backing->users_first = backing->acts_for_users && backing_is_nfs(backing);
}

/* The C library's setgroups() would change every thread. */
static int set_groups(const struct backing_user *user)
{
#ifdef SYS_setgroups32
	return (int)errno_result(syscall(SYS_setgroups32, user->group_count, user->groups));
#else
	return (int)errno_result(syscall(SYS_setgroups, user->group_count, user->groups));
#endif
}

static void become_daemon(const struct backing *backing)
{
	setfsuid(0);
	setfsgid(backing->daemon.gid);
	set_groups(&backing->daemon);
	acting = false;
}

bool user_is_assumed(void)
{
	return acting;
}

static ssize_t run_as_user(struct call *call)
{
	read_groups(&call->user);
	/* A user namespace may forbid this, and the user's own ids are then still worth a try. */
	set_groups(&call->user);
	acting = true;

	ssize_t result = owner_set_ids(call->user.uid, call->user.gid);

	if (!result)
		result = call->run(call);
	become_daemon(call->backing);
	return result;
}

/* A worker that was started from within run_as_user() has inherited that user's credentials. */
static void drop_inherited_user(const struct backing *backing)
{
	static __thread bool checked;

	if (!checked && setfsuid(-1) != 0)
		become_daemon(backing);
	checked = true;
}

static bool is_refusal(ssize_t result)
{
	return result == -EACCES || result == -EPERM;
}

ssize_t user_run(struct call *call)
{
	struct backing *backing = call->backing;

	if (backing->acts_for_users)
		drop_inherited_user(backing);
	if (!call->for_user && call->file && call->file->opener.uid) {
		call->user = call->file->opener;
		return run_as_user(call);
	}
	if (!call->for_user)
		return call->run(call);

	bool user_first = backing->users_first;
	ssize_t first = user_first ? run_as_user(call) : call->run(call);

	if (!is_refusal(first) || call->opened)
		return first;
	backing_listing_finish(&call->listing);
	call->was_refused = true;

	ssize_t second = user_first ? call->run(call) : run_as_user(call);

	if (!user_first && second >= 0)
		backing->users_first = true;
	return is_refusal(second) && user_first ? first : second;
}

void user_attach(struct call *call)
{
	if (!served.uid || !call->backing->acts_for_users)
		return;
	backing_complete_user(call->backing);
	call->user = served;
	call->for_user = true;
}

struct call *call_create_for_user(struct backing *backing, const struct backing_target *target,
				  ssize_t (*run)(struct call *call))
{
	struct call *call = call_create(backing, target, run);

	if (call)
		user_attach(call);
	return call;
}
