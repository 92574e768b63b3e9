/* The process behind a request. */
#include "private.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/wait.h>

#define SIGNAL_BIT(number) (1ULL << ((number)-1))
#define ENDING_SIGNALS                                                                             \
	(SIGNAL_BIT(SIGKILL) | SIGNAL_BIT(SIGINT) | SIGNAL_BIT(SIGTERM) | SIGNAL_BIT(SIGQUIT))

#define STATUS_SIZE   8192
#define KNOWN_CLIENTS 4096

static __thread pid_t client;

struct backing_creation client_creation(fuse_req_t request, mode_t mode)
{
	const struct fuse_ctx *caller = fuse_req_ctx(request);

	return (struct backing_creation){ .mode = mode,
					  .owner = { caller->uid, caller->gid, caller->umask } };
}

/* Empty if it cannot be read: the client may be in another namespace. */
static void read_status(pid_t thread, char status[STATUS_SIZE])
{
	char path[32];

	(void)snprintf(path, sizeof(path), "/proc/%d/status", thread);

	int fd = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t length = fd < 0 ? 0 : read(fd, status, STATUS_SIZE - 1);

	if (fd >= 0)
		close(fd);
	status[MAX(length, 0)] = '\0';
}

static uint64_t status_field(const char *status, const char *field, int base)
{
	const char *line = strstr(status, field);

	return line ? strtoull(line + strlen(field), NULL, base) : 0;
}

/*
 * Reading /proc at every open would double the cost of a hit, so parents are cached. A stale answer
 * only makes a prediction worse.
 */
pid_t client_parent(pid_t thread)
{
	static _Atomic uint64_t known[KNOWN_CLIENTS];
	_Atomic uint64_t *slot = &known[(uint32_t)thread % KNOWN_CLIENTS];
	uint64_t pair = *slot;

	if (pair >> 32 != (uint32_t)thread) {
		char status[STATUS_SIZE];

		read_status(thread, status);
		pair = (uint64_t)thread << 32 | (uint32_t)status_field(status, "\nPPid:", 10);
		*slot = pair;
	}
	return (pid_t)(uint32_t)pair;
}

struct tree_client client_of(fuse_req_t request)
{
	pid_t thread = fuse_req_ctx(request)->pid;

	return (struct tree_client){ thread, client_parent(thread) };
}

/*
 * The kernel's own interrupts come for any signal, timers included, and programs do not expect
 * EINTR from a file. They never come for read-ahead. So this looks at which signals are pending.
 */
static bool is_being_ended(void *context)
{
	char status[STATUS_SIZE];

	read_status(client, status);

	uint64_t pending =
		status_field(status, "\nSigPnd:", 16) | status_field(status, "\nShdPnd:", 16);

	return pending & ~status_field(status, "\nSigBlk:", 16) & ENDING_SIGNALS;
}

void client_serve(pid_t thread)
{
	client = thread;
	wait_set_client(thread ? is_being_ended : NULL, NULL);
}
