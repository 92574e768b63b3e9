#include <larder/control/control.h>

#include <errno.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/escape.h>
#include <larder/base/log.h>
#include <larder/control/mountpoint.h>

#include "finder.h"
#include "guest_file.h"
#include "io.h"
#include "wire.h"

#define ANSWER_TIMEOUT (15 * SECOND)
#define END_TIMEOUT    (5 * SECOND) /* for the daemon to notice its unmount */
/* The socket is named after the mount, so it appears a moment later. */
#define START_GRACE    SECOND
#define START_RETRY_US 10000
/*
 * A request that is itself the cause of a crash must not make the supervisor give up. So it is sent
 * only this often, unless a try has lasted long enough to break a row of crashes.
 */
#define MAX_TRIES 4
#define LONG_TRY  (60 * SECOND)

static bool is_guest(const struct mount_info *mount)
{
	return geteuid() != 0 && geteuid() != mountpoint_owner(mount);
}

static int connect_for(struct control *control, const struct mount_info *mount, const char *command,
		       struct problem *problem)
{
	int64_t deadline = clock_monotonic() + START_GRACE;
	bool shared = mounts_option(mount->super_options, "allow_other");

	*control = (struct control){ .fd = -1, .mount = mount };
	if (is_guest(mount) && control_check_guest(shared ? command : "", mount->point,
						   mountpoint_owner(mount), problem) < 0)
		return -EACCES;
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

int control_connect(struct control *control, const struct mount_info *mount,
		    struct problem *problem)
{
	return connect_for(control, mount, CONTROL_WATCH, problem);
}

void control_close(struct control *control)
{
	if (control->fd >= 0)
		close(control->fd);
	control->fd = -1;
}

static int receive_past_progress(struct control *control, int64_t deadline,
				 struct progress *progress, struct control_packet *packet)
{
	for (;;) {
		json_int_t done, total;
		int error = control_receive_packet(control->fd, deadline, packet);

		if (error ||
		    json_unpack(packet->message, "{s:[II]}", "progress", &done, &total) != 0)
			return error;
		json_decref(packet->message);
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

static int note_silence(const struct control *control, int error, struct problem *problem)
{
	return problem_set(problem, error, "the daemon of %s (pid %d) did not answer: %s",
			   control->mount->point, control->daemon, strerror(-error));
}

/* A daemon that refuses the request may have hung up already, and its answer says why. */
static int ask(struct control *control, const char *command, json_t *arguments, int file,
	       struct problem *problem)
{
	int error = control_send(
		control->fd, json_pack("{s:s, s:o}", "command", command, "arguments", arguments));

	if (!error && file >= 0)
		(is_guest(control->mount) ? guest_file_send : control_send_file)(control->fd, file);
	return !error || error == -EPIPE || error == -ECONNRESET
		       ? 0
		       : note_silence(control, error, problem);
}

int control_begin(struct control *control, const struct mount_info *mount, const char *command,
		  json_t *arguments, int file, struct problem *problem)
{
	int error = connect_for(control, mount, command, problem);

	if (error)
		json_decref(arguments);
	return error ?: ask(control, command, arguments, file, problem);
}

int control_next(struct control *control, int64_t deadline, struct progress *progress,
		 struct control_packet *packet, struct problem *problem)
{
	int error = receive_past_progress(control, deadline, progress, packet);
	json_t *answer = packet->message;

	if (error)
		return note_silence(control, error, problem);
	packet->message = NULL;
	if (answer)
		error = open_answer(answer, &packet->message, problem);
	json_decref(answer);
	return error;
}

static int await_result(struct control *control, struct progress *progress, json_t **result,
			struct problem *problem)
{
	int64_t deadline = progress ? FOREVER : clock_monotonic() + ANSWER_TIMEOUT;
	struct control_packet packet;
	int error;

	do
		error = control_next(control, deadline, progress, &packet, problem);
	while (!error && !packet.message);
	if (!error)
		*result = packet.message;
	return error;
}

int control_request(const struct mount_info *mount, const char *command, json_t *arguments,
		    struct progress *progress, json_t **result, struct problem *problem)
{
	return control_request_with_file(mount, command, arguments, -1, progress, result, problem);
}

/* Returns whether a file that goes with a request is back in the state `before`, at `offset`. */
static bool reset_file(int file, const struct stat *before, off_t offset)
{
	struct stat now;

	return file < 0 ||
	       (S_ISREG(before->st_mode) && fstat(file, &now) == 0 &&
		(now.st_size == before->st_size || ftruncate(file, before->st_size) == 0) &&
		lseek(file, offset, SEEK_SET) == offset);
}

/* A serving process that is replaced hangs up, and then its successor is asked. */
int control_request_with_file(const struct mount_info *mount, const char *command,
			      json_t *arguments, int file, struct progress *progress,
			      json_t **result, struct problem *problem)
{
	struct stat before = { 0 };
	off_t offset = file >= 0 && fstat(file, &before) == 0 ? lseek(file, 0, SEEK_CUR) : 0;
	struct control control;
	int error, tries = 0;

	do {
		int64_t start = clock_monotonic();

		error = control_begin(&control, mount, command, json_incref(arguments), file,
				      problem)
				?: await_result(&control, progress, result, problem);
		control_close(&control);
		tries = clock_monotonic() - start < LONG_TRY ? tries + 1 : 1;
	} while (error == -ECONNRESET && tries < MAX_TRIES && reset_file(file, &before, offset));
	json_decref(arguments);
	return error;
}

int control_watch(struct control *control, struct problem *problem)
{
	json_t *result = NULL;
	int error = ask(control, CONTROL_WATCH, json_object(), -1, problem)
			    ?: await_result(control, NULL, &result, problem);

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
