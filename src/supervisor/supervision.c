#include <larder/supervisor/supervision.h>

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/lock_holder.h>
#include <larder/base/syscall.h>
#include <larder/base/util.h>

#include "channel.h"
#include "holder.h"

struct supervision {
	int channel;
	pid_t holder;
	unsigned skipped_stops; /* orders that came while it waited for an answer */
	struct message start;	/* its files are those that the supervisor has given */
	/* A process whose threads are stuck cannot be waited for, but this pipe closes at once. */
	struct lock_holder lifeline;
};

int supervision_inherited_channel(void)
{
	const char *text = getenv(CHANNEL_VARIABLE);
	int channel = text ? (int)strtol(text, NULL, 10) : -1;

	if (channel <= STDERR_FILENO || fcntl(channel, F_SETFD, FD_CLOEXEC) < 0)
		return -1;
	/* A program that is run from a descriptor may be named after its number. */
	prctl(PR_SET_NAME, "larder");
	return channel;
}

static int fail(struct problem *problem, int error)
{
	return problem_set(problem, error, "cannot talk to the mount's supervisor: %s",
			   strerror(-error));
}

int supervision_join(int channel, struct supervision **result, struct problem *problem)
{
	static struct supervision supervision;
	int error = message_receive(channel, FOREVER, &supervision.start);

	supervision.channel = channel;
	*result = &supervision;
	if (error)
		return fail(problem, error);
	if (message_number(&supervision.start, "version") != CHANNEL_VERSION)
		return problem_set(problem, -EPROTO,
				   "the mount's supervisor is of a release that this larder cannot "
				   "work with; unmount and mount again");
	supervision.holder = holder_start(supervision_take(&supervision, "holder"));
	error = MIN(supervision.holder, 0);
	if (error)
		return problem_set(problem, error,
				   "cannot start a process: %s; check the limits on processes and "
				   "memory",
				   strerror(-error));
	lock_holder_take(&supervision.lifeline, supervision_take(&supervision, "lifeline"));
	return 0;
}

const json_t *supervision_facts(const struct supervision *supervision)
{
	return json_object_get(supervision->start.body, "facts");
}

bool supervision_was_asked_for(const struct supervision *supervision)
{
	return json_is_true(json_object_get(supervision->start.body, "asked_for"));
}

/* Descriptors and settings */

int supervision_keep(struct supervision *supervision, const char *name, int fd)
{
	return message_send_file(supervision->channel, "keep", name, fd);
}

int supervision_take(struct supervision *supervision, const char *name)
{
	return files_take(&supervision->start.files, name);
}

/* After a failure, a successor has the settings from before, or reads the config file. */
void supervision_save_settings(struct supervision *supervision, const void *bytes, size_t size,
			       const char *log_file)
{
	struct files files = { 0 };

	if (!supervision)
		return;
	files_put(&files, "settings", memfd_create("larder-settings", MFD_CLOEXEC));
	if (files.count && write(files.fds[0], bytes, size) != (ssize_t)size)
		files_close(&files);
	message_send(supervision->channel, "settings", message_text(log_file), &files);
	files_close(&files);
}

bool supervision_load_settings(struct supervision *supervision, void *bytes, size_t size)
{
	int fd = supervision_take(supervision, "settings");
	bool loaded = fd >= 0 && pread(fd, bytes, size, 0) == (ssize_t)size;

	close_and_clear(&fd);
	return loaded;
}

/* Questions */

/* Consumes `fields`. The answer's files join those that were given. Only stops are kept for later.
 */
static int ask(struct supervision *supervision, const char *kind, json_t *fields,
	       const char *expected, struct message *answer)
{
	int error = message_send(supervision->channel, kind, fields, NULL);

	while (!error && (error = message_receive(supervision->channel, FOREVER, answer)) == 0) {
		if (message_is(answer, expected) || message_is(answer, "failed")) {
			files_move(&supervision->start.files, &answer->files);
			break;
		}
		supervision->skipped_stops +=
			message_is(answer, "signal") && message_number(answer, "number") == SIGTERM;
		message_finish(answer);
	}
	return error;
}

int supervision_mount(struct supervision *supervision, bool check_permissions,
		      struct problem *problem)
{
	struct message answer;
	int error =
		ask(supervision, "mount",
		    json_pack("{s:b}", "check_permissions", check_permissions), "mounted", &answer);

	if (error)
		return fail(problem, error);
	error = message_is(&answer, "failed") ? -EIO : 0;
	if (error)
		message_read_text(&answer, problem);
	message_finish(&answer);
	return error;
}

int supervision_await_turn(struct supervision *supervision, struct supervision_turn *turn,
			   struct problem *problem)
{
	struct message answer;
	int error = ask(supervision, "checked", NULL, "go", &answer);

	if (error)
		return fail(problem, error);
	turn->column = message_number(&answer, "column") != 0;
	turn->follows_fault = json_is_true(json_object_get(answer.body, "fault"));
	turn->restarts = message_number(&answer, "restarts");
	message_finish(&answer);
	return 0;
}

void supervision_fetch(void *context, int *numbers, size_t count)
{
	const struct supervision *supervision = context;

	holder_fetch(files_get(&supervision->start.files, "predecessor"), numbers, count);
}

void supervision_commit(struct supervision *supervision, dev_t cache_device)
{
	int predecessor = supervision_take(supervision, "predecessor");

	/* The supervisor would go on taking the predecessor's descriptors for those that count. */
	if (message_send(supervision->channel, "holding",
			 json_pack("{s:i}", "pid", supervision->holder), NULL) < 0)
		_exit(EXIT_FAILURE);
	holder_dismiss(predecessor, cache_device);
	close_and_clear(&predecessor);
}

static void ask_and_wait(struct supervision *supervision, const char *kind)
{
	struct message answer;

	if (ask(supervision, kind, NULL, "done", &answer) == 0)
		message_finish(&answer);
}

void supervision_begin_stop(struct supervision *supervision)
{
	files_close(&supervision->start.files);
	ask_and_wait(supervision, "stopping");
}

void supervision_unmount(struct supervision *supervision)
{
	ask_and_wait(supervision, "unmount");
}

/* Reports and orders */

void supervision_report_ready(struct supervision *supervision, const char *warning)
{
	message_send(supervision->channel, "ready", message_text(warning), NULL);
}

void supervision_report_failure(struct supervision *supervision, int status, const char *reason)
{
	json_t *fields = message_text(reason);

	json_object_set_new(fields, "status", json_integer(status));
	message_send(supervision->channel, "failed", fields, NULL);
}

int supervision_fd(const struct supervision *supervision)
{
	return supervision->channel;
}

int supervision_next_order(struct supervision *supervision)
{
	struct message message;
	int order = 0;

	if (supervision->skipped_stops) {
		supervision->skipped_stops--;
		return SIGTERM;
	}
	while (!order && message_receive(supervision->channel, 0, &message) == 0) {
		if (message_is(&message, "leave"))
			order = SUPERVISION_LEAVE;
		else if (message_is(&message, "signal"))
			order = (int)message_number(&message, "number");
		message_finish(&message);
	}
	return order;
}

/* ThreadSanitizer takes over _exit(), and would report the threads that are left unjoined. */
void supervision_leave(struct supervision *supervision)
{
	message_send(supervision->channel, "leaving", NULL, NULL);
	for (;;)
		syscall(SYS_exit_group, EXIT_SUCCESS);
}

void supervision_refuse(struct supervision *supervision, const char *reason)
{
	message_send(supervision->channel, "refused", message_text(reason), NULL);
}

int supervision_ask_restart(struct supervision *supervision, int request)
{
	if (!supervision)
		return -ENOTCONN;
	return message_send_file(supervision->channel, "restart", "client", request);
}

void supervision_notify(struct supervision *supervision, const char *state)
{
	message_send(supervision->channel, "notify", message_text(state), NULL);
}
