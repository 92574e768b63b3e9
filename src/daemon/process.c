#include "process.h"

#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <signal.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>

#define READY_FD 3

/* In processor time. A trim holds up every allocation, so it waits for a lull after real work. */
#define IDLE_WORK   (20 * MILLISECOND)
#define WORK_A_TRIM SECOND

static enum daemon_outcome await_report(pid_t daemon, int ready)
{
	unsigned char outcome;
	int status;

	if (TEMP_FAILURE_RETRY(read(ready, &outcome, 1)) == 1)
		return outcome;
	if (waitpid(daemon, &status, 0) == daemon && WIFSIGNALED(status))
		log_error("the daemon died as it started: %s", strsignal(WTERMSIG(status)));
	else
		log_error("the daemon ended as it started; try --foreground to see why");
	return DAEMON_FAILED;
}

/* An inherited descriptor could be a lock, a pipe that is being read, or a file on BACKING. */
static int leave_caller(int ready)
{
	if (setsid() < 0 || (ready != READY_FD && dup3(ready, READY_FD, O_CLOEXEC) < 0))
		_exit(DAEMON_FAILED);
	closefrom(READY_FD + 1);
	return READY_FD;
}

int process_fork(int *ready, enum daemon_outcome *outcome)
{
	int ends[2], result;
	pid_t daemon;

	if (pipe2(ends, O_CLOEXEC) != 0)
		return -errno;
	daemon = fork();
	if (daemon == 0) {
		*ready = leave_caller(ends[1]);
		return 0;
	}
	result = daemon < 0 ? -errno : 1;
	close(ends[1]);
	if (daemon > 0)
		*outcome = await_report(daemon, ends[0]);
	close(ends[0]);
	return result;
}

void process_leave_terminal(void)
{
	int null = open("/dev/null", O_RDWR | O_CLOEXEC);

	log_use_syslog();
	if (null < 0)
		return;
	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
		dup2(null, fd);
	close(null);
}

int process_report(int ready, enum daemon_outcome outcome)
{
	unsigned char byte = outcome;
	int error;

	process_leave_terminal();
	error = write(ready, &byte, 1) == 1 ? 0 : -errno;
	close(ready);
	return error;
}

/* The protocol of sd_notify(3) is one datagram. A name that starts with '@' is abstract. */
static int send_notification(const char *name, const char *state)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	size_t length = strlen(name);

	if ((*name != '/' && *name != '@') || length >= sizeof(address.sun_path))
		return -EINVAL;
	memcpy(address.sun_path, name, length);
	if (*name == '@')
		address.sun_path[0] = '\0';

	int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return -errno;

	ssize_t sent = sendto(fd, state, strlen(state), MSG_NOSIGNAL, (struct sockaddr *)&address,
			      offsetof(struct sockaddr_un, sun_path) + length);
	int error = sent < 0 ? -errno : 0;

	close(fd);
	return error;
}

void process_notify(const char *state)
{
	const char *name = getenv("NOTIFY_SOCKET");
	int error = name && *name ? send_notification(name, state) : 0;

	if (error < 0)
		log_warning("cannot tell systemd %s through $NOTIFY_SOCKET: %s", state,
			    strerror(-error));
}

static void raise_descriptor_limit(void)
{
	struct rlimit limit;

	if (getrlimit(RLIMIT_NOFILE, &limit) != 0)
		return;
	limit.rlim_cur = limit.rlim_max;
	setrlimit(RLIMIT_NOFILE, &limit); /* a low limit costs only speed */
}

/*
 * Once a chunk's buffer has been freed, glibc would serve the next ones from its heaps, one for
 * each few threads, which then keep hundreds of megabytes between small allocations.
 */
static void keep_heap_small(void)
{
	mallopt(M_MMAP_THRESHOLD, 128 * 1024);
	mallopt(M_ARENA_MAX, 4);
}

void process_trim_heap(void)
{
	static int64_t last_look, last_trim;
	struct timespec time = { 0 };

	clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);

	int64_t worked = time.tv_sec * SECOND + time.tv_nsec;

	if (worked - last_look < IDLE_WORK && worked - last_trim > WORK_A_TRIM) {
		malloc_trim(0);
		last_trim = worked;
	}
	last_look = worked;
}

int process_prepare(void)
{
	sigset_t handled;
	int fd;

	umask(0); /* each client's own is applied to what it creates */
	raise_descriptor_limit();
	keep_heap_small();
	if (chdir("/") != 0 || signal(SIGPIPE, SIG_IGN) == SIG_ERR ||
	    signal(SIGXFSZ, SIG_IGN) == SIG_ERR || signal(SIGUSR2, SIG_IGN) == SIG_ERR ||
	    signal(SIGCHLD, SIG_DFL) == SIG_ERR)
		return -errno;
	sigemptyset(&handled);
	sigaddset(&handled, SIGCHLD);
	sigaddset(&handled, SIGHUP);
	sigaddset(&handled, SIGINT);
	sigaddset(&handled, SIGTERM);
	if (sigprocmask(SIG_BLOCK, &handled, NULL) != 0)
		return -errno;
	fd = signalfd(-1, &handled, SFD_CLOEXEC | SFD_NONBLOCK);
	return fd < 0 ? -errno : fd;
}
