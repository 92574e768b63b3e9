/*
 * Requests that change something, and what a restart or a crash does to them.
 *
 * A successor serves every request again that its predecessor has read and not answered. That does
 * no harm to a change such as a write at an offset, because the kernel lets nothing overtake it. A
 * change that cannot be repeated fails instead, if it was begun. So that none does at a restart,
 * changes pass a gate, which the process closes before it leaves.
 */
#include "private.h"

#include <linux/fuse.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/clock.h>

/* A change waits this long at the gate for the earlier ones to end, and then goes ahead. */
#define LONGEST_HOLD (500 * MILLISECOND)
/* After these times the process leaves all the same, or gives up leaving. */
#define REPEATABLE_PATIENCE SECOND
#define HUNG_AFTER	    (2 * SECOND)
#define GIVE_UP_AFTER	    (10 * SECOND)
#define POLL_US		    200

static enum change_kind kind_of(const struct fuse_in_header *request)
{
	const struct fuse_write_in *write = (const void *)(request + 1);

	switch (request->opcode) {
	case FUSE_WRITE:
		return (write->flags & O_APPEND) && !(write->write_flags & FUSE_WRITE_CACHE)
			       ? CHANGE_UNREPEATABLE
			       : CHANGE_REPEATABLE;
	case FUSE_FALLOCATE:
	case FUSE_FLUSH: /* an exit in the middle of a flush or a sync could swallow its error */
	case FUSE_FSYNC:
	case FUSE_FSYNCDIR:
	case FUSE_SETATTR:
		return CHANGE_REPEATABLE;
	case FUSE_CREATE:
	case FUSE_LINK:
	case FUSE_MKDIR:
	case FUSE_MKNOD:
	case FUSE_REMOVEXATTR:
	case FUSE_RENAME:
	case FUSE_RENAME2:
	case FUSE_RMDIR:
	case FUSE_SETXATTR:
	case FUSE_SYMLINK:
	case FUSE_UNLINK:
		return CHANGE_UNREPEATABLE;
	default:
		return CHANGE_NONE;
	}
}

/* Changes that were cut short */

static const char *first_name_in(const struct fuse_in_header *request)
{
	const char *body = (const char *)(request + 1);

	switch (request->opcode) {
	case FUSE_CREATE:
		return body + sizeof(struct fuse_create_in);
	case FUSE_LINK:
		return body + sizeof(struct fuse_link_in);
	case FUSE_MKDIR:
		return body + sizeof(struct fuse_mkdir_in);
	case FUSE_MKNOD:
		return body + sizeof(struct fuse_mknod_in);
	case FUSE_RENAME:
		return body + sizeof(struct fuse_rename_in);
	case FUSE_RENAME2:
		return body + sizeof(struct fuse_rename2_in);
	case FUSE_RMDIR:
	case FUSE_SYMLINK:
	case FUSE_UNLINK:
		return body;
	default:
		return NULL;
	}
}

/* The change may have been made, and the kernel keeps what it has cached after a failure. */
static void fail_change(struct session *session, const struct fuse_in_header *request)
{
	const struct fuse_rename_in *rename = (const void *)(request + 1);
	const char *name = first_name_in(request);

	if (name)
		notifier_drop_name(session, request->nodeid, name);
	if (name && (request->opcode == FUSE_RENAME || request->opcode == FUSE_RENAME2))
		notifier_drop_name(session, rename->newdir, name + strlen(name) + 1);
	fuse_lowlevel_notify_inval_inode(session->fuse, request->nodeid, -1, 0);
	reply_raw(session, request, -EIO, NULL, 0);
}

/* The gate */

static void wait_at_gate(struct gate *gate, enum change_kind kind)
{
	int64_t deadline = clock_monotonic() + LONGEST_HOLD;

	lock_acquire(&gate->lock);
	gate->running[kind]--;
	while (gate->state == GATE_CLOSING &&
	       lock_wait_until(&gate->opened, &gate->lock, deadline) == 0)
		continue;
	while (gate->state == GATE_CLOSED)
		lock_wait(&gate->opened, &gate->lock);
	gate->running[kind]++;
	lock_release(&gate->lock);
}

bool gate_enter(struct session *session, struct saved_request *buffer)
{
	const struct fuse_in_header *request = (const void *)buffer->bytes;
	enum change_kind kind = kind_of(request);

	if (kind == CHANGE_NONE)
		return true;
	if (kind == CHANGE_UNREPEATABLE && buffer->begun == request->unique) {
		fail_change(session, request);
		return false;
	}
	session->gate.running[kind]++;
	if (session->gate.state != GATE_OPEN)
		wait_at_gate(&session->gate, kind);
	buffer->begun = request->unique;
	return true;
}

void gate_leave(struct session *session, const struct fuse_in_header *request)
{
	enum change_kind kind = kind_of(request);

	if (kind != CHANGE_NONE)
		session->gate.running[kind]--;
}

/* A change that waits for a hung backing mount would fail in any case. */
static bool may_close(const struct gate *gate, int64_t start, int64_t backing_answered)
{
	int64_t now = clock_monotonic();

	if (!gate->running[CHANGE_UNREPEATABLE])
		return !gate->running[CHANGE_REPEATABLE] || now - start > REPEATABLE_PATIENCE;
	return now - MAX(start, backing_answered) > HUNG_AFTER;
}

int session_stop_changes(struct session *session)
{
	struct gate *gate = &session->gate;
	int64_t start = clock_monotonic();
	int result = -EBUSY;

	gate->state = GATE_CLOSING;
	while (gate->state == GATE_CLOSING) {
		int64_t answered = backing_poll_answer(tree_backing(session->tree));

		lock_acquire(&gate->lock);
		if (may_close(gate, start, answered)) {
			gate->state = GATE_CLOSED;
			result = gate->running[CHANGE_REPEATABLE] ||
				 gate->running[CHANGE_UNREPEATABLE];
		} else if (clock_monotonic() - start > GIVE_UP_AFTER) {
			gate->state = GATE_OPEN;
			pthread_cond_broadcast(&gate->opened);
		}
		lock_release(&gate->lock);
		usleep(POLL_US);
	}
	return result;
}
