/* The process behind a request. */
#include "private.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <linux/fuse.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/backing/user.h>
#include <larder/base/clock.h>
#include <larder/base/wait.h>

#include "logging.h"

#define SIGNAL_BIT(number) (1ULL << ((number)-1))
#define ENDING_SIGNALS                                                                             \
	(SIGNAL_BIT(SIGKILL) | SIGNAL_BIT(SIGINT) | SIGNAL_BIT(SIGTERM) | SIGNAL_BIT(SIGQUIT))

#define STATUS_SIZE   8192
#define KNOWN_CLIENTS 4096

/* For how long the backing mount must be silent before a handled Ctrl-C ends a wait. */
#define HUNG_AFTER (5 * SECOND)

static __thread struct {
	pid_t thread;
	bool saves_data; /* failing the request would lose what the client has written */
	bool clears_set_id;
	int64_t interrupted; /* when a handled SIGINT was first seen, or 0 */
} client;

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

static bool is_in_group(fuse_req_t request, gid_t group)
{
	if (fuse_req_ctx(request)->gid == group)
		return true;

	int room = fuse_req_getgroups(request, 0, NULL);
	gid_t *groups = room > 0 ? calloc(room, sizeof(*groups)) : NULL;
	int count = groups ? fuse_req_getgroups(request, room, groups) : 0;
	bool found = false;

	for (int i = 0; i < MIN(count, room); i++)
		found |= groups[i] == group;
	free(groups);
	return found;
}

/* Only root's capabilities count: any user has them all in a user namespace of their own. */
bool client_may_keep_set_id(fuse_req_t request)
{
	const struct fuse_ctx *caller = fuse_req_ctx(request);
	char status[STATUS_SIZE];

	if (caller->uid != 0)
		return false;
	read_status(caller->pid, status);
	return !*status || (status_field(status, "\nCapEff:", 16) & (1U << CAP_FSETID));
}

bool client_may_keep_setgid(fuse_req_t request, gid_t group)
{
	return is_in_group(request, group) || client_may_keep_set_id(request);
}

/* libfuse 3.14 does not pass on the flag of a write. */
static bool clears_set_id(const struct fuse_in_header *request)
{
	const void *body = request + 1;

	if (request->opcode == FUSE_WRITE)
		return ((const struct fuse_write_in *)body)->write_flags & FUSE_WRITE_KILL_SUIDGID;
	return request->opcode == FUSE_SETATTR &&
	       (((const struct fuse_setattr_in *)body)->valid & FATTR_KILL_SUIDGID);
}

bool client_must_clear_set_id(void)
{
	return client.clears_set_id;
}

/* A handler runs only once the call has returned, which on a hung mount may be much later. */
static bool is_interrupted_in_vain(struct tree *tree)
{
	int64_t now = clock_monotonic();

	if (!client.interrupted)
		client.interrupted = now;
	return now - MAX(client.interrupted, backing_poll_answer(tree_backing(tree))) >= HUNG_AFTER;
}

/*
 * The kernel's own interrupts come for any signal, timers included, and programs do not expect
 * EINTR from a file. They never come for read-ahead. So this looks at which signals are pending,
 * and at whether they will end the client.
 */
static bool has_given_up(void *tree)
{
	char status[STATUS_SIZE];

	logging_note_wait();
	read_status(client.thread, status);

	uint64_t pending =
		status_field(status, "\nSigPnd:", 16) | status_field(status, "\nShdPnd:", 16);

	pending &= ~(status_field(status, "\nSigBlk:", 16) | status_field(status, "\nSigIgn:", 16));
	if (pending & ~status_field(status, "\nSigCgt:", 16) & ENDING_SIGNALS)
		return true;
	return (pending & SIGNAL_BIT(SIGINT)) && !client.saves_data && is_interrupted_in_vain(tree);
}

static bool saves_data(uint32_t opcode)
{
	return opcode == FUSE_WRITE || opcode == FUSE_FLUSH || opcode == FUSE_FSYNC ||
	       opcode == FUSE_FSYNCDIR;
}

void client_begin(struct tree *tree, const struct fuse_in_header *request)
{
	client.thread = (pid_t)request->pid;
	client.saves_data = saves_data(request->opcode);
	client.clears_set_id = clears_set_id(request);
	client.interrupted = 0;
	backing_set_user(&(struct backing_user){
		.uid = request->uid, .gid = request->gid, .thread = client.thread });
	wait_set_client(client.thread ? has_given_up : NULL, tree);
}

void client_end(void)
{
	backing_set_user(&(struct backing_user){ 0 });
	wait_set_client(NULL, NULL);
}
