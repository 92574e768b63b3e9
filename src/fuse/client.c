/* The process behind a request. */
#include "private.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/wait.h>

#define SIGNAL_BIT(number) (1ULL << ((number)-1))
#define ENDING_SIGNALS                                                                             \
	(SIGNAL_BIT(SIGKILL) | SIGNAL_BIT(SIGINT) | SIGNAL_BIT(SIGTERM) | SIGNAL_BIT(SIGQUIT))

static __thread pid_t client;

struct backing_creation client_creation(fuse_req_t request, mode_t mode)
{
	const struct fuse_ctx *caller = fuse_req_ctx(request);

	return (struct backing_creation){ .mode = mode,
					  .owner = { caller->uid, caller->gid, caller->umask } };
}

static uint64_t signal_set(const char *status, const char *field)
{
	const char *line = strstr(status, field);

	return line ? strtoull(line + strlen(field), NULL, 16) : 0;
}

/*
 * The kernel's own interrupts come for any signal, timers included, and programs do not expect
 * EINTR from a file. They never come for read-ahead. So this looks at which signals are pending.
 */
static bool is_being_ended(void *context)
{
	char path[32];
	char status[8192];

	(void)snprintf(path, sizeof(path), "/proc/%d/status", client);

	int fd = open(path, O_RDONLY | O_CLOEXEC);

	if (fd < 0)
		return false;

	ssize_t length = read(fd, status, sizeof(status) - 1);

	close(fd);
	status[MAX(length, 0)] = '\0';

	uint64_t pending = signal_set(status, "\nSigPnd:") | signal_set(status, "\nShdPnd:");

	return pending & ~signal_set(status, "\nSigBlk:") & ENDING_SIGNALS;
}

void client_serve(pid_t thread)
{
	client = thread;
	wait_set_client(thread ? is_being_ended : NULL, NULL);
}
