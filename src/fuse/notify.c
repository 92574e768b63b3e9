/*
 * Telling the kernel to drop what it has cached. It takes locks for that which a client may hold
 * while it waits for us, so notices are sent from a thread of their own.
 */
#include "private.h"

#include <stdlib.h>
#include <string.h>

#include <larder/clock.h>
#include <larder/thread.h>

/* What a lost notice was about is put right at the file's next open, or when its ttl ends. */
#define MAX_NOTICES    65536
#define DRAIN_PATIENCE (5 * SECOND)

struct notice {
	struct list link;
	fuse_ino_t number;
	char name[]; /* in that directory; empty for the node itself */
};

static bool repeats_last(const struct notifier *notifier, fuse_ino_t number, const char *name)
{
	if (list_empty(&notifier->notices))
		return false;

	const struct notice *last = container_of(notifier->notices.prev, struct notice, link);

	return last->number == number && strcmp(last->name, name) == 0;
}

static size_t name_changed(void *context, uint64_t number, const char *name)
{
	struct session *session = context;
	struct notifier *notifier = &session->notifier;
	size_t size = strlen(name) + 1;
	struct notice *notice = NULL;

	pthread_mutex_lock(&notifier->lock);
	if (notifier->count < MAX_NOTICES && !repeats_last(notifier, number, name))
		notice = malloc(sizeof(*notice) + size);
	if (notice) {
		notice->number = number;
		memcpy(notice->name, name, size);
		list_append(&notifier->notices, &notice->link);
		notifier->count++;
		pthread_cond_signal(&notifier->wake);
	}

	size_t backlog = notifier->count;

	pthread_mutex_unlock(&notifier->lock);
	return backlog;
}

static void node_changed(void *context, uint64_t number)
{
	name_changed(context, number, "");
}

/* The kernel may have forgotten the node already, which is just as good. */
static void send_notice(struct session *session, const struct notice *notice)
{
	if (notice->name[0])
		fuse_lowlevel_notify_inval_entry(session->fuse, notice->number, notice->name,
						 strlen(notice->name));
	else
		fuse_lowlevel_notify_inval_inode(session->fuse, notice->number, 0, 0);
}

static void *notify(void *argument)
{
	struct session *session = argument;
	struct notifier *notifier = &session->notifier;

	pthread_mutex_lock(&notifier->lock);
	while (notifier->count || !notifier->stopping) {
		if (!notifier->count) {
			pthread_cond_wait(&notifier->wake, &notifier->lock);
			continue;
		}

		struct notice *notice = list_first(&notifier->notices, struct notice, link);
		bool wanted = !notifier->stopping;

		list_remove(&notice->link);
		pthread_mutex_unlock(&notifier->lock);
		if (wanted)
			send_notice(session, notice);
		free(notice);
		pthread_mutex_lock(&notifier->lock);
		if (--notifier->count == 0)
			pthread_cond_broadcast(&notifier->drained);
	}
	pthread_mutex_unlock(&notifier->lock);
	return NULL;
}

void session_await_notices(struct session *session)
{
	struct notifier *notifier = &session->notifier;
	int64_t deadline = clock_monotonic() + DRAIN_PATIENCE;

	pthread_mutex_lock(&notifier->lock);
	while (notifier->count && clock_wait(&notifier->drained, &notifier->lock, deadline) == 0)
		continue;
	pthread_mutex_unlock(&notifier->lock);
}

int notifier_start(struct session *session)
{
	const struct tree_watcher watcher = { session, node_changed, name_changed };
	struct notifier *notifier = &session->notifier;
	int error = thread_start(&notifier->thread, "larder-notify", notify, session);

	notifier->started = !error;
	if (!error)
		tree_watch(session->tree, &watcher);
	return error;
}

void notifier_stop(struct session *session)
{
	struct notifier *notifier = &session->notifier;

	if (!notifier->started)
		return;
	tree_watch(session->tree, NULL);
	pthread_mutex_lock(&notifier->lock);
	notifier->stopping = true;
	pthread_cond_signal(&notifier->wake);
	pthread_mutex_unlock(&notifier->lock);
	pthread_join(notifier->thread, NULL);
}
