#include "child.h"

#include <dirent.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/syscall.h>
#include <larder/base/util.h>

#include "holder.h"

/* For so long a killed process may finish the calls that it is in, before they count as stuck. */
#define EXIT_GRACE   (250 * MILLISECOND)
#define EXIT_POLL_US 500
/* In /proc/PID/stat, counted from the name. */
#define STATUS_FIELD 50

/* Starting */

/*
 * Opens the child's channels, and queues its first message, with the `shared` descriptors. Returns
 * the child's end of the channel.
 */
static int prepare(struct child *child, const json_t *facts, const struct files *shared)
{
	int channel[2] = { -1, -1 }, holder[2] = { -1, -1 }, lifeline[2] = { -1, -1 };
	int error = channel_create(channel)
			    ?: channel_create(holder) ?: errno_result(pipe2(lifeline, O_CLOEXEC));
	struct files given = *shared;

	child->channel = channel[0];
	child->holder = holder[0];
	child->lifeline = lifeline[0];
	if (!error && given.count + 2 > MAX_NAMED_FILES)
		error = -E2BIG;
	if (!error) {
		files_put(&given, "holder", holder[1]);
		files_put(&given, "lifeline", lifeline[1]);
		error = message_send(channel[0], "start",
				     json_pack("{s:i, s:b, s:O}", "version", CHANNEL_VERSION,
					       "asked_for", child->asked_for, "facts", facts),
				     &given);
	}
	close_and_clear(&holder[1]);
	close_and_clear(&lifeline[1]);
	if (error)
		close_and_clear(&channel[1]);
	return error ? error : channel[1];
}

static void close_own_ends(struct child *child)
{
	close_and_clear(&child->channel);
	close_and_clear(&child->lifeline);
	close_and_clear(&child->holder);
	files_close(&child->program);
}

/* Returns the child's end of the channel in the child, and 0 in the supervisor. */
static int spawn(struct child *child, const json_t *facts, const struct files *shared)
{
	pid_t supervisor = getpid();
	int channel = prepare(child, facts, shared);
	pid_t pid = channel < 0 ? channel : errno_result(fork());

	if (pid == 0) {
		if (prctl(PR_SET_PDEATHSIG, SIGKILL) < 0 || getppid() != supervisor)
			_exit(EXIT_FAILURE);
		return channel;
	}
	close_and_clear(&channel);
	if (pid < 0)
		close_own_ends(child);
	else
		child->pid = pid;
	return MIN(pid, 0);
}

int child_fork(struct child *child, const struct supervisor_options *options, int program)
{
	*child = (struct child){ .status = SIGKILL };
	files_put(&child->program, "program", program);

	int channel = spawn(child, options->facts, &(struct files){ 0 });

	if (channel <= 0)
		return channel;
	close_own_ends(child);
	exit(options->host.serve(options->host.context, channel));
}

static _Noreturn void execute(int program, char *const *command, int channel)
{
	struct problem problem;
	char number[16];

	(void)snprintf(number, sizeof(number), "%d", channel);
	if (setenv(CHANNEL_VARIABLE, number, 1) == 0 && fcntl(channel, F_SETFD, 0) == 0)
		fexecve(program, command, environ);
	problem_set(&problem, 0, "cannot run it as uid %u: %s", geteuid(), strerror(errno));
	message_send(channel, "failed", message_text(problem.text), NULL);
	_exit(EXIT_FAILURE);
}

int child_run(struct child *child, const struct supervisor_options *options,
	      const struct files *program, const struct files *kept, bool asked_for)
{
	struct files shared = *kept;

	*child = (struct child){ .asked_for = asked_for, .status = SIGKILL };
	for (size_t i = 0; i < program->count; i++)
		files_put(&child->program, program->names[i],
			  fcntl(program->fds[i], F_DUPFD_CLOEXEC, 0));
	if (shared.count < MAX_NAMED_FILES)
		files_put(&shared, "settings", files_get(program, "settings"));

	int channel = spawn(child, options->facts, &shared);

	if (channel > 0)
		execute(files_get(&child->program, "program"), options->command, channel);
	return channel;
}

/* Ending */

static bool is_running(int tasks, const char *thread)
{
	char path[NAME_MAX + sizeof("/stat")], line[128] = "";

	(void)snprintf(path, sizeof(path), "%s/stat", thread);

	int fd = openat(tasks, path, O_RDONLY | O_CLOEXEC);
	const char *name_end =
		fd >= 0 && read(fd, line, sizeof(line) - 1) > 0 ? strrchr(line, ')') : NULL;

	close_and_clear(&fd);
	return name_end && strncmp(name_end, ") R", 3) == 0;
}

/* A thread that has yet to act on its SIGKILL could still take a request from the kernel. */
static bool has_running_thread(pid_t process)
{
	char path[32];
	const struct dirent *entry;
	bool found = false;

	(void)snprintf(path, sizeof(path), "/proc/%d/task", process);

	DIR *tasks = opendir(path);

	while (tasks && !found && (entry = readdir(tasks)))
		found = *entry->d_name != '.' && is_running(dirfd(tasks), entry->d_name);
	if (tasks)
		closedir(tasks);
	return found;
}

static bool reap(struct child *child, int options)
{
	if (!child->reaped)
		child->reaped = waitpid(child->pid, &child->status, options) != 0;
	return child->reaped;
}

/* A process with a stuck thread cannot be waited for, but /proc has its status. */
static void peek_at_status(struct child *child)
{
	char path[32], line[1024] = "";

	(void)snprintf(path, sizeof(path), "/proc/%d/stat", child->pid);

	int fd = open(path, O_RDONLY | O_CLOEXEC);
	const char *field =
		fd >= 0 && read(fd, line, sizeof(line) - 1) > 0 ? strrchr(line, ')') : NULL;

	close_and_clear(&fd);
	for (int i = 0; field && i < STATUS_FIELD; i++)
		field = strchr(field + 1, ' ');
	if (field)
		child->status = (int)strtol(field, NULL, 10) ?: child->status;
}

void child_kill(struct child *child)
{
	int64_t deadline = clock_monotonic() + EXIT_GRACE;

	if (!child->reaped)
		kill(child->pid, SIGKILL);
	while (!reap(child, WNOHANG) &&
	       (clock_monotonic() < deadline || has_running_thread(child->pid)))
		usleep(EXIT_POLL_US);
	if (!child->reaped)
		peek_at_status(child);
}

void child_await_exit(struct child *child)
{
	reap(child, 0);
}

void child_finish(struct child *child)
{
	holder_dismiss(child->holder, 0);
	close_own_ends(child);
	child->pid = 0;
}

void child_describe_end(const struct child *child, struct problem *text)
{
	if (*child->reason.text)
		problem_set(text, 0, "could not start: %s", child->reason.text);
	else if (WIFSIGNALED(child->status))
		problem_set(text, 0, "died (%s)", strsignal(WTERMSIG(child->status)));
	else
		problem_set(text, 0, "died (exit status %d)", WEXITSTATUS(child->status));
}
