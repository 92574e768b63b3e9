/*
 * Tells the kernel to invalidate what it has cached. To do so the kernel takes locks that a client
 * may hold while it waits for our reply, so notices are sent from a thread of their own.
 */
#include "private.h"

#include <linux/fuse.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/thread.h>

/* What a lost notice was about is put right at the file's next open, or when its ttl ends. */
#define MAX_NOTICES    65536
#define DRAIN_PATIENCE (5 * SECOND)
/* Pruning can wait, and must not hold up the other notices. */
#define MAX_BEFORE_PRUNING 256

/* Linux 6.18, protocol 7.45. */
#define NOTIFY_PRUNE 9

struct prune_message {
	struct fuse_out_header header;
	uint32_t count, padding;
	uint64_t spare;
	uint64_t number;
};

struct notice {
	struct list link;
	fuse_ino_t number;
	bool prune;
	char name[]; /* a name in the directory `number`; empty for the node itself */
};

static bool repeats_last(const struct notifier *notifier, fuse_ino_t number, const char *name)
{
	assert_locked(&notifier->lock);
	if (list_empty(&notifier->notices))
		return false;

	const struct notice *last = container_of(notifier->notices.prev, struct notice, link);

	return last->number == number && !last->prune && strcmp(last->name, name) == 0;
}

static bool post(struct session *session, fuse_ino_t number, const char *name, bool prune)
{
	struct notifier *notifier = &session->notifier;
	size_t size = strlen(name) + 1;
	struct notice *notice = NULL;

	lock_acquire(&notifier->lock);
	if (notifier->count < (prune ? MAX_BEFORE_PRUNING : MAX_NOTICES) &&
	    !repeats_last(notifier, number, name))
		notice = malloc(sizeof(*notice) + size);

	bool posted = notice;

	if (notice) {
		notice->number = number;
		notice->prune = prune;
		memcpy(notice->name, name, size);
		list_append(&notifier->notices, &notice->link);
		notifier->count++;
		pthread_cond_signal(&notifier->wake);
	}
	lock_release(&notifier->lock);
	return posted;
}

static void name_changed(void *session, uint64_t parent, const char *name)
{
	post(session, parent, name, false);
}

void notifier_drop_name(struct session *session, fuse_ino_t parent, const char *name)
{
	post(session, parent, name, false);
}

static void node_changed(void *session, uint64_t number)
{
	post(session, number, "", false);
}

static bool node_unwanted(void *session, uint64_t number)
{
	return post(session, number, "", true);
}

/*
 * To invalidate the name would work on older kernels too, but it takes away whatever is mounted
 * there, and leaves a process whose working directory that is without a path.
 */
static bool prune(struct session *session, fuse_ino_t number)
{
	const struct prune_message message = {
		.header = { .len = sizeof(message), .error = NOTIFY_PRUNE },
		.count = 1,
		.number = number,
	};

	return write(fuse_session_fd(session->fuse), &message, sizeof(message)) > 0;
}

/* The kernel may have forgotten the node already, which is just as good. */
static void send_notice(struct session *session, const struct notice *notice)
{
	assert_may_block();
	assert_unlocked(LOCK_NOTIFIER);
	if (notice->prune)
		prune(session, notice->number);
	else if (notice->name[0])
		fuse_lowlevel_notify_inval_entry(session->fuse, notice->number, notice->name,
						 strlen(notice->name));
	else
		fuse_lowlevel_notify_inval_inode(session->fuse, notice->number, 0, 0);
}

void notifier_expire_by(struct notifier *notifier, int64_t deadline)
{
	if (deadline >= notifier->due)
		return;
	lock_acquire(&notifier->lock);
	notifier->due = MIN(notifier->due, deadline);
	pthread_cond_signal(&notifier->wake);
	lock_release(&notifier->lock);
}

static void expire_listings(struct session *session)
{
	struct notifier *notifier = &session->notifier;

	notifier->due = FOREVER;
	lock_release(&notifier->lock);
	notifier_expire_by(notifier, listings_expire(session->tree));
	lock_acquire(&notifier->lock);
}

static void await_work(struct notifier *notifier)
{
	if (notifier->due == FOREVER)
		lock_wait(&notifier->wake, &notifier->lock);
	else
		lock_wait_until(&notifier->wake, &notifier->lock, notifier->due);
}

static void *notify(void *argument)
{
	struct session *session = argument;
	struct notifier *notifier = &session->notifier;

	lock_acquire(&notifier->lock);
	while (notifier->count || !notifier->stopping) {
		if (notifier->due <= clock_monotonic()) {
			expire_listings(session);
			continue;
		}
		if (!notifier->count) {
			await_work(notifier);
			continue;
		}

		struct notice *notice = list_first(&notifier->notices, struct notice, link);
		bool wanted = !notifier->stopping;

		list_remove(&notice->link);
		lock_release(&notifier->lock);
		if (wanted)
			send_notice(session, notice);
		free(notice);
		lock_acquire(&notifier->lock);
		if (--notifier->count == 0)
			pthread_cond_broadcast(&notifier->drained);
	}
	lock_release(&notifier->lock);
	return NULL;
}

void notifier_drain(struct notifier *notifier, int64_t patience)
{
	int64_t deadline = clock_monotonic() + patience;

	assert_may_block();
	lock_acquire(&notifier->lock);
	while (notifier->count &&
	       lock_wait_until(&notifier->drained, &notifier->lock, deadline) == 0)
		continue;
	lock_release(&notifier->lock);
}

void session_await_notices(struct session *session)
{
	notifier_drain(&session->notifier, DRAIN_PATIENCE);
}

int notifier_start(struct session *session)
{
	const struct tree_watcher watcher = { session, node_changed, name_changed, NULL };
	struct notifier *notifier = &session->notifier;
	int error = thread_start(&notifier->thread, "larder-notify", notify, session);

	notifier->started = !error;
	if (!error)
		tree_watch(session->tree, &watcher);
	return error;
}

/* The root is always in use, so to prune it only tells whether the kernel can. */
void notifier_try_pruning(struct session *session)
{
	const struct tree_watcher watcher = { session, node_changed, name_changed, node_unwanted };

	if (prune(session, FUSE_ROOT_ID))
		tree_watch(session->tree, &watcher);
}

void notifier_stop(struct session *session)
{
	struct notifier *notifier = &session->notifier;

	if (!notifier->started)
		return;
	tree_watch(session->tree, NULL);
	lock_acquire(&notifier->lock);
	notifier->stopping = true;
	pthread_cond_signal(&notifier->wake);
	lock_release(&notifier->lock);
	pthread_join(notifier->thread, NULL);
}
