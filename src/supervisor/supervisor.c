/* The supervisor's loop: what it does about each message, signal and death. */
#include <larder/supervisor/supervisor.h>

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>
#include <larder/base/syscall.h>
#include <larder/base/util.h>

#include "child.h"
#include "holder.h"
#include "program.h"

/*
 * A row of crashes is broken by a process that has served for a while. A SIGKILL comes from
 * outside, and says little about the next process, so it takes less to break a row of those.
 */
#define MAX_CRASHES	   8
#define STEADY_AFTER	   (60 * SECOND)
#define STEADY_UNTIL_KILL  SECOND
#define FAILED_START_PAUSE (100 * MILLISECOND)

/* For each step of a start after a crash, when there is nothing to fall back on. */
#define RECOVERY_TIMEOUT (5 * STEP_TIMEOUT)
/* For a start that a stop is waiting for. */
#define STOP_TIMEOUT (10 * SECOND)

struct supervisor {
	const struct supervisor_options *options;
	const struct supervisor_host *host;
	struct child server;	/* has the connection, or is the next to get it */
	struct child candidate; /* is to replace `server` at the request of `client` */
	int client;		/* the socket of `larder restart`, or -1 */
	int64_t deadline;	/* of the present step of a restart or a recovery */

	struct files program; /* that of the last process that served */
	struct files kept;
	struct problem log_file;
	int holder;	  /* has the descriptors that the state names; or -1 */
	pid_t holder_pid; /* 0 once it has died */
	unsigned column;  /* in which the state has their numbers */

	char installed[PATH_MAX]; /* the path by which this process was run */
	bool started, mounted;
	bool after_fault; /* the last serving process has crashed by itself */
	unsigned restarts;
	unsigned crashes;     /* in the present row */
	int64_t steady_since; /* when serving began after the last crash, or 0 */
	unsigned stops;	      /* how often it has been told to stop */
	bool must_reload;
	bool ended;
	int status; /* once `ended`, as waitpid() gives it */
};

static void tell(const struct child *child, const char *kind, json_t *fields)
{
	message_send(child->channel, kind, fields, NULL);
}

/* The serving process rotates the log's file, so the supervisor opens it anew each time. */
static void open_log(const struct supervisor *supervisor)
{
	(void)log_use_file(supervisor->log_file.text);
}

static void answer_client(struct supervisor *supervisor, const char *kind, const char *text)
{
	if (supervisor->client >= 0)
		message_send(supervisor->client, kind, message_text(text), NULL);
	close_and_clear(&supervisor->client);
}

static void cancel_restart(struct supervisor *supervisor, const char *reason)
{
	if (supervisor->candidate.pid) {
		child_kill(&supervisor->candidate);
		child_finish(&supervisor->candidate);
	}
	if (supervisor->client < 0)
		return;
	open_log(supervisor);
	log_warning("not restarted: %s", reason);
	answer_client(supervisor, "failed", reason);
}

/* The end of the mount */

static void let_go(struct supervisor *supervisor)
{
	cancel_restart(supervisor, "the mount is ending");
	close_and_clear(&supervisor->holder);
	files_close(&supervisor->kept);
}

static void unmount(struct supervisor *supervisor)
{
	if (supervisor->mounted)
		supervisor->host->unmount(supervisor->host->context);
	supervisor->mounted = false;
}

/* No serving process may be running. */
static void end(struct supervisor *supervisor, int status, bool unmounts)
{
	holder_dismiss(supervisor->holder, 0);
	let_go(supervisor);
	if (unmounts)
		unmount(supervisor);
	supervisor->status = status;
	supervisor->ended = true;
}

/* Successors */

/* Whether the mount is without a process that serves it. */
static bool is_paused(const struct supervisor *supervisor)
{
	return supervisor->started && !supervisor->server.has_served;
}

static void begin_step(struct supervisor *supervisor)
{
	int64_t timeout = supervisor->client >= 0 ? STEP_TIMEOUT : RECOVERY_TIMEOUT;

	supervisor->deadline =
		clock_monotonic() +
		(supervisor->stops && is_paused(supervisor) ? STOP_TIMEOUT : timeout);
}

static void give_turn(struct supervisor *supervisor)
{
	struct child *server = &supervisor->server;
	struct files files = { 0 };

	files_put(&files, "predecessor", supervisor->holder);
	server->stage = CHILD_RESUMING;
	begin_step(supervisor);
	if (message_send(server->channel, "go",
			 json_pack("{s:i, s:i, s:b}", "column", !supervisor->column, "restarts",
				   supervisor->restarts + 1, "fault", supervisor->after_fault),
			 &files) < 0)
		kill(server->pid, SIGKILL);
}

static void start_successor(struct supervisor *supervisor)
{
	const char *mountpoint = supervisor->options->mountpoint;

	if (supervisor->candidate.pid) {
		supervisor->server = supervisor->candidate;
		supervisor->candidate.pid = 0;
		if (supervisor->server.stage == CHILD_WAITING)
			give_turn(supervisor);
		return;
	}
	for (; supervisor->crashes < MAX_CRASHES; supervisor->crashes++) {
		int error = child_run(&supervisor->server, supervisor->options,
				      &supervisor->program, &supervisor->kept, false);

		begin_step(supervisor);
		if (!error)
			return;
		log_error("cannot start a serving process: %s", strerror(-error));
		usleep(FAILED_START_PAUSE / 1000);
	}
	log_error("giving up on %s after %d crashes in a row, and unmounting it; the lines above "
		  "say how each came about",
		  mountpoint, MAX_CRASHES);
	end(supervisor, W_EXITCODE(EXIT_FAILURE, 0), true);
}

static void count_crash(struct supervisor *supervisor, const struct child *dead, const char *how)
{
	bool was_killed = WIFSIGNALED(dead->status) && WTERMSIG(dead->status) == SIGKILL;
	int64_t since = supervisor->steady_since;

	log_error("the serving process of %s (pid %d) %s", supervisor->options->mountpoint,
		  dead->pid, how);
	if (since && clock_monotonic() - since >= (was_killed ? STEADY_UNTIL_KILL : STEADY_AFTER))
		supervisor->crashes = 0;
	supervisor->after_fault = !was_killed && !*dead->reason.text;
	supervisor->crashes++;
	supervisor->steady_since = 0;
	if (!dead->has_served)
		usleep(supervisor->crashes * FAILED_START_PAUSE / 1000);
}

static void fail_restart(struct supervisor *supervisor, const struct child *dead)
{
	struct problem how, reason;

	child_describe_end(dead, &how);
	problem_set(&reason, 0, "the new larder %s", how.text);
	cancel_restart(supervisor, reason.text);
}

static void note_server_end(struct supervisor *supervisor)
{
	struct child *server = &supervisor->server;
	bool recovers = !*(getenv(SUPERVISOR_NO_RECOVERY) ?: "");
	struct problem how;

	child_kill(server);
	child_describe_end(server, &how);
	open_log(supervisor);
	supervisor->after_fault = false;
	if (server->asked_for && server->stage != CHILD_STOPPING) {
		fail_restart(supervisor, server);
	} else if (server->stage == CHILD_LEAVING) {
		/* Its successor is ready, or has failed meanwhile and is replaced by its like. */
	} else if (server->stage == CHILD_STOPPING || !supervisor->started || !recovers ||
		   (supervisor->stops && !server->has_served)) {
		end(supervisor, 0, recovers);
		child_await_exit(server);
		supervisor->status = server->status;
	} else {
		count_crash(supervisor, server, how.text);
	}
	child_finish(server);
	if (!supervisor->ended)
		start_successor(supervisor);
}

static void note_candidate_end(struct supervisor *supervisor)
{
	child_kill(&supervisor->candidate);
	fail_restart(supervisor, &supervisor->candidate);
}

static void note_timeout(struct supervisor *supervisor)
{
	struct child *late =
		supervisor->candidate.pid ? &supervisor->candidate : &supervisor->server;

	supervisor->deadline = FOREVER;
	if (late->stage == CHILD_WAITING) {
		cancel_restart(supervisor, "the serving process did not make way within a minute");
		return;
	}
	problem_set(&late->reason, 0, "it took too long");
	kill(late->pid, SIGKILL);
}

/* Messages. Each handler may take the message's files. */

static void handle_keep(struct supervisor *supervisor, struct child *child, struct message *message)
{
	files_move(&supervisor->kept, &message->files);
}

static void handle_settings(struct supervisor *supervisor, struct child *child,
			    struct message *message)
{
	files_move(child->has_served ? &supervisor->program : &child->program, &message->files);
	message_read_text(message, &supervisor->log_file);
}

static void handle_mount(struct supervisor *supervisor, struct child *child,
			 struct message *message)
{
	const struct supervisor_host *host = supervisor->host;
	bool check_permissions = json_is_true(json_object_get(message->body, "check_permissions"));
	struct files files = { 0 };
	struct problem problem;
	struct supervisor_mount mount;

	if (host->mount(host->context, check_permissions, &mount, &problem) < 0) {
		tell(child, "failed", message_text(problem.text));
		return;
	}
	supervisor->mounted = true;
	files_put(&files, "device", mount.device);
	files_put(&files, "listener", mount.listener);
	files_put(&files, "sentinel", mount.sentinel);
	if (message_send(child->channel, "mounted", NULL, &files) < 0)
		kill(child->pid, SIGKILL);
	files_move(&supervisor->kept, &files);
}

static void handle_checked(struct supervisor *supervisor, struct child *child,
			   struct message *message)
{
	child->stage = CHILD_WAITING;
	begin_step(supervisor);
	if (child == &supervisor->server)
		give_turn(supervisor);
	else
		tell(&supervisor->server, "leave", NULL);
}

static void handle_holding(struct supervisor *supervisor, struct child *child,
			   struct message *message)
{
	supervisor->column = supervisor->started && !supervisor->column;
	close_and_clear(&supervisor->holder);
	supervisor->holder = child->holder;
	supervisor->holder_pid = (pid_t)message_number(message, "pid");
	child->holder = -1;
}

static void handle_ready(struct supervisor *supervisor, struct child *child,
			 struct message *message)
{
	const struct supervisor_host *host = supervisor->host;
	struct problem warning;

	child->stage = CHILD_SERVING;
	child->has_served = true;
	if (!supervisor->steady_since)
		supervisor->steady_since = clock_monotonic();
	child->asked_for = false;
	files_close(&supervisor->program);
	files_move(&supervisor->program, &child->program);
	message_read_text(message, &warning);
	answer_client(supervisor, "ready", warning.text);
	if (supervisor->started)
		supervisor->restarts++;
	else if (!host->started(host->context, EXIT_SUCCESS))
		supervisor->stops++;
	supervisor->started = true;
}

static void handle_failed(struct supervisor *supervisor, struct child *child,
			  struct message *message)
{
	const struct supervisor_host *host = supervisor->host;

	message_read_text(message, &child->reason);
	if (!supervisor->started)
		host->started(host->context, (int)message_number(message, "status"));
}

static int start_candidate(struct supervisor *supervisor, struct problem *problem)
{
	struct message offer;

	if (!supervisor->holder_pid)
		return problem_set(problem, -ESRCH,
				   "its process larder-holder has been killed, so open files would "
				   "be lost; unmount and mount again");
	if (message_receive(supervisor->client, 0, &offer) < 0)
		return problem_set(problem, -EBADMSG, "no program was given");

	int error =
		program_check(files_get(&offer.files, "program"), supervisor->installed, problem);

	if (!error && (error = child_run(&supervisor->candidate, supervisor->options, &offer.files,
					 &supervisor->kept, true)))
		problem_set(problem, error, "cannot start a process: %s", strerror(-error));
	message_finish(&offer);
	begin_step(supervisor);
	return error;
}

static void handle_restart(struct supervisor *supervisor, struct child *child,
			   struct message *message)
{
	struct problem reason;

	if (supervisor->client >= 0 || child->stage != CHILD_SERVING) {
		message_send(files_get(&message->files, "client"), "failed",
			     message_text("the mount is already being restarted or ended"), NULL);
		return;
	}
	supervisor->client = files_take(&message->files, "client");
	if (start_candidate(supervisor, &reason) < 0)
		cancel_restart(supervisor, reason.text);
}

static void handle_refused(struct supervisor *supervisor, struct child *child,
			   struct message *message)
{
	struct problem reason;

	message_read_text(message, &reason);
	cancel_restart(supervisor, reason.text);
}

static void handle_leaving(struct supervisor *supervisor, struct child *child,
			   struct message *message)
{
	child->stage = CHILD_LEAVING;
}

static void handle_notify(struct supervisor *supervisor, struct child *child,
			  struct message *message)
{
	struct problem state;

	message_read_text(message, &state);
	supervisor->host->notify(supervisor->host->context, state.text);
}

static void handle_stopping(struct supervisor *supervisor, struct child *child,
			    struct message *message)
{
	child->stage = CHILD_STOPPING;
	close_and_clear(&child->holder);
	let_go(supervisor);
	tell(child, "done", NULL);
}

static void handle_unmount(struct supervisor *supervisor, struct child *child,
			   struct message *message)
{
	unmount(supervisor);
	tell(child, "done", NULL);
}

static const struct {
	const char *kind;
	void (*handle)(struct supervisor *supervisor, struct child *child, struct message *message);
} handlers[] = {
	/* clang-format off */
	{ "checked", handle_checked },
	{ "failed", handle_failed },
	{ "holding", handle_holding },
	{ "keep", handle_keep },
	{ "leaving", handle_leaving },
	{ "mount", handle_mount },
	{ "notify", handle_notify },
	{ "ready", handle_ready },
	{ "refused", handle_refused },
	{ "restart", handle_restart },
	{ "settings", handle_settings },
	{ "stopping", handle_stopping },
	{ "unmount", handle_unmount },
	/* clang-format on */
};

static void read_messages(struct supervisor *supervisor, struct child *child)
{
	struct message message;

	while (child->pid && message_receive(child->channel, 0, &message) == 0) {
		for (size_t i = 0; i < ARRAY_SIZE(handlers); i++)
			if (message_is(&message, handlers[i].kind))
				handlers[i].handle(supervisor, child, &message);
		message_finish(&message);
	}
}

/* The loop */

static void read_signal(struct supervisor *supervisor)
{
	struct signalfd_siginfo signal;

	if (read(supervisor->options->signals, &signal, sizeof(signal)) != sizeof(signal))
		return;
	if (signal.ssi_signo == SIGHUP)
		supervisor->must_reload = true;
	else if (signal.ssi_signo != SIGCHLD && !supervisor->stops++ && is_paused(supervisor))
		begin_step(supervisor);
}

/* A process that is replaced before it has acted on a stop leaves that to its successor. */
static void pass_on_signals(struct supervisor *supervisor)
{
	struct child *server = &supervisor->server;

	if (!server->pid || !server->has_served)
		return;
	if (supervisor->must_reload)
		tell(server, "signal", json_pack("{s:i}", "number", SIGHUP));
	supervisor->must_reload = false;
	for (; server->stops_sent < supervisor->stops; server->stops_sent++)
		tell(server, "signal", json_pack("{s:i}", "number", SIGTERM));
}

/* Holders are children too, and so are serving processes that were stuck. */
static void reap(struct supervisor *supervisor)
{
	struct child *const children[] = { &supervisor->server, &supervisor->candidate };
	int status;

	for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
		if (pid == supervisor->holder_pid)
			supervisor->holder_pid = 0;
		for (size_t i = 0; i < ARRAY_SIZE(children); i++)
			if (children[i]->pid == pid) {
				children[i]->status = status;
				children[i]->reaped = true;
			}
	}
}

static bool has_ended(const struct child *child)
{
	return child->pid &&
	       (child->reaped || poll(&(struct pollfd){ .fd = child->lifeline }, 1, 0) > 0);
}

/* What a child has said before its end must be heard first. */
static void attend_to(struct supervisor *supervisor, struct child *child,
		      void (*note_end)(struct supervisor *supervisor))
{
	bool ended = has_ended(child);

	read_messages(supervisor, child);
	if (ended && child->pid)
		note_end(supervisor);
}

static void await_event(struct supervisor *supervisor)
{
	const struct child *server = &supervisor->server, *candidate = &supervisor->candidate;
	struct pollfd events[] = {
		{ .fd = supervisor->options->signals, .events = POLLIN },
		{ .fd = server->channel, .events = POLLIN },
		{ .fd = server->lifeline },
		{ .fd = candidate->pid ? candidate->channel : -1, .events = POLLIN },
		{ .fd = candidate->pid ? candidate->lifeline : -1 },
	};
	bool has_deadline = supervisor->client >= 0 || is_paused(supervisor);
	int ready = poll(events, ARRAY_SIZE(events), has_deadline ? 1000 : -1);

	if (ready > 0 && events[0].revents)
		read_signal(supervisor);
	if (!ready && clock_monotonic() > supervisor->deadline)
		note_timeout(supervisor);
}

static int exit_as(int status)
{
	sigset_t fatal;

	if (!WIFSIGNALED(status))
		return WEXITSTATUS(status);
	/* The core that matters is the serving process's, which this one's could overwrite. */
	setrlimit(RLIMIT_CORE, &(struct rlimit){ 0 });
	sigemptyset(&fatal);
	sigaddset(&fatal, WTERMSIG(status));
	(void)signal(WTERMSIG(status), SIG_DFL);
	sigprocmask(SIG_UNBLOCK, &fatal, NULL);
	(void)raise(WTERMSIG(status));
	return EXIT_FAILURE;
}

int supervisor_run(const struct supervisor_options *options)
{
	struct supervisor supervisor = { options, &options->host, .client = -1, .holder = -1 };
	int program = errno_result(open("/proc/self/exe", O_PATH | O_CLOEXEC));
	int error = program < 0 ? program : child_fork(&supervisor.server, options, program);

	if (error) {
		log_error("cannot start the serving process: %s", strerror(-error));
		options->host.started(options->host.context, EXIT_FAILURE);
		return EXIT_FAILURE;
	}
	(void)!readlink("/proc/self/exe", supervisor.installed, sizeof(supervisor.installed) - 1);
	while (!supervisor.ended) {
		await_event(&supervisor);
		reap(&supervisor);
		attend_to(&supervisor, &supervisor.candidate, note_candidate_end);
		attend_to(&supervisor, &supervisor.server, note_server_end);
		pass_on_signals(&supervisor);
	}
	files_close(&supervisor.program);
	reap(&supervisor);
	return exit_as(supervisor.status);
}
