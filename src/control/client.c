#include <larder/control/control.h>

#include <errno.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/escape.h>
#include <larder/base/log.h>
#include <larder/control/mountpoint.h>

#include "finder.h"
#include "io.h"
#include "wire.h"

#define ANSWER_TIMEOUT (15 * SECOND)
#define END_TIMEOUT    (5 * SECOND) /* for the daemon to notice its unmount */
/* The socket is named after the mount, so it appears a moment later. */
#define START_GRACE    SECOND
#define START_RETRY_US 10000

int control_connect(struct control *control, const struct mount_info *mount,
		    struct problem *problem)
{
	int64_t deadline = clock_monotonic() + START_GRACE;
	uid_t owner = mountpoint_owner(mount);

	*control = (struct control){ .fd = -1, .file = -1, .mount = mount };
	if (geteuid() != 0 && geteuid() != owner)
		return problem_set(problem, -EACCES,
				   "%s was mounted by uid %u; only its owner and root may do this",
				   mount->point, owner);
	while (finder_connect(mount, &control->fd, &control->daemon) < 0) {
		if (mountpoint_is_dead(mount))
			return problem_set(problem, -ENOTCONN,
					   "the daemon of %s has died; mount it again, "
					   "or clear it with 'larder unmount'",
					   mount->point);
		if (clock_monotonic() > deadline)
			return problem_set(problem, -ECONNREFUSED,
					   "cannot reach the daemon of %s; if it runs in another "
					   "network namespace, run this command there",
					   mount->point);
		usleep(START_RETRY_US);
	}
	return 0;
}

void control_close(struct control *control)
{
	if (control->fd >= 0)
		close(control->fd);
	control->fd = -1;
}

static int receive_answer(struct control *control, struct progress *progress, json_t **answer)
{
	int64_t deadline = progress ? FOREVER : clock_monotonic() + ANSWER_TIMEOUT;

	for (;;) {
		json_int_t done, total;
		int error = control_receive(control->fd, deadline, answer);

		if (error || json_unpack(*answer, "{s:[II]}", "progress", &done, &total) != 0)
			return error;
		json_decref(*answer);
		if (progress)
			progress_update(progress, (uint64_t)done, (uint64_t)total);
	}
}

static int open_answer(json_t *answer, json_t **result, struct problem *problem)
{
	const char *message;
	int number;

	if (json_unpack(answer, "{s:O}", "result", result) == 0)
		return 0;
	if (json_unpack(answer, "{s:i, s:s}", "error", &number, "message", &message) != 0 ||
	    number <= 0)
		return problem_set(problem, -EBADMSG, "cannot understand the daemon's answer");
	problem_set(problem, -number, "%s", message);
	escape_undo(problem->text);
	return -number;
}

static int call(struct control *control, const char *command, json_t *arguments,
		struct progress *progress, json_t **result, struct problem *problem)
{
	json_t *answer = NULL;
	int error = control_send(
		control->fd, json_pack("{s:s, s:o}", "command", command, "arguments", arguments));

	/* A daemon that refuses the request has hung up already, and its answer says why. */
	if (!error && control->file >= 0)
		control_send_file(control->fd, control->file);
	if (!error)
		error = receive_answer(control, progress, &answer);
	if (error)
		return problem_set(problem, error, "the daemon of %s (pid %d) did not answer: %s",
				   control->mount->point, control->daemon, strerror(-error));
	error = open_answer(answer, result, problem);
	json_decref(answer);
	return error;
}

int control_request(const struct mount_info *mount, const char *command, json_t *arguments,
		    struct progress *progress, json_t **result, struct problem *problem)
{
	return control_request_with_file(mount, command, arguments, -1, progress, result, problem);
}

int control_request_with_file(const struct mount_info *mount, const char *command,
			      json_t *arguments, int file, struct progress *progress,
			      json_t **result, struct problem *problem)
{
	struct control control;
	int error = control_connect(&control, mount, problem);

	if (error) {
		json_decref(arguments);
		return error;
	}
	control.file = file;
	error = call(&control, command, arguments, progress, result, problem);
	control_close(&control);
	return error;
}

int control_watch(struct control *control, struct problem *problem)
{
	json_t *result = NULL;
	int error = call(control, CONTROL_WATCH, json_object(), NULL, &result, problem);

	json_decref(result);
	return error;
}

/* Waits only briefly, because a thread that is stuck on BACKING keeps the daemon from exiting. */
static void await_exit(pid_t daemon)
{
	int fd = (int)syscall(SYS_pidfd_open, daemon, 0);

	if (fd < 0)
		return;
	io_await(fd, clock_monotonic() + 200 * MILLISECOND);
	close(fd);
}

bool control_await_end(struct control *control)
{
	json_t *closing = NULL;

	if (control_receive(control->fd, clock_monotonic() + END_TIMEOUT, &closing) == -ETIMEDOUT)
		return false;
	json_decref(closing);
	if (io_await(control->fd, clock_monotonic() + END_TIMEOUT) == -ETIMEDOUT) {
		log_info("waiting for the daemon to send what is pending, and to close the cache");
		io_await(control->fd, FOREVER);
	}
	await_exit(control->daemon);
	return true;
}
