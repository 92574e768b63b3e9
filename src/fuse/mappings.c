/*
 * Keeps a copy open for as long as a client has it mapped under passthrough. Such a mapping holds
 * the copy's file and not ours, so the kernel releases the handle at close(). An evicted copy would
 * then keep its blocks without counting against cache.size. Nothing tells of munmap(), so we poll.
 */
#include "private.h"

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/thread.h>

/* The first looks come soon, because a release may overtake the kernel's own close of the copy. */
#define FIRST_INTERVAL (2 * MILLISECOND)
#define LAST_INTERVAL  (500 * MILLISECOND)

/* There is at most one for each copy. */
struct mapping {
	struct table_link link; /* by the copy's serial */
	struct list queue_link;
	struct handle *handle;
	fuse_ino_t number;
	int64_t interval, due;
};

/*
 * The kernel grants a write lease only on a file that nobody else has open or mapped. An open that
 * breaks the lease sends a signal, and SIGURG is one that does no harm.
 */
static bool has_other_users(int fd)
{
	if (fcntl(fd, F_SETSIG, SIGURG) < 0)
		return false;
	if (fcntl(fd, F_SETLEASE, F_WRLCK) < 0)
		return errno == EAGAIN;
	fcntl(fd, F_SETLEASE, F_UNLCK);
	return false;
}

/* The lock keeps the lease from meeting the kernel's own open of the copy, which could fail. */
static bool may_be_mapped(struct passthrough *passthrough, const struct mapping *mapping)
{
	int fd = handle_open_copy(mapping->handle);

	if (fd < 0)
		return is_local_shortage(fd);
	lock_acquire(&passthrough->lock);
	bool in_use = table_find(&passthrough->modes, mapping->number) || has_other_users(fd);
	lock_release(&passthrough->lock);
	close(fd);
	return in_use;
}

static void schedule(struct mappings *mappings, struct mapping *mapping, int64_t interval)
{
	mapping->interval = MIN(interval, LAST_INTERVAL);
	mapping->due = clock_monotonic() + mapping->interval;
	mappings->due = MIN(mappings->due, mapping->due);
	list_append(&mappings->queue, &mapping->queue_link);
}

/* Releases the lock meanwhile. */
static void check(struct passthrough *passthrough, struct mapping *mapping)
{
	struct mappings *mappings = &passthrough->mappings;

	/* A release that comes during the check must make a mapping of its own. */
	uint64_t serial = mapping->link.key;

	table_remove(&mappings->by_serial, &mapping->link);
	lock_release(&passthrough->lock);
	bool mapped = may_be_mapped(passthrough, mapping);
	lock_acquire(&passthrough->lock);

	if (mapped && !table_find(&mappings->by_serial, serial)) {
		table_insert(&mappings->by_serial, &mapping->link, serial);
		schedule(mappings, mapping, 2 * mapping->interval);
		return;
	}
	lock_release(&passthrough->lock);
	handle_close(mapping->handle);
	free(mapping);
	lock_acquire(&passthrough->lock);
}

static void check_those_due(struct passthrough *passthrough)
{
	struct mappings *mappings = &passthrough->mappings;
	int64_t now = clock_monotonic();

	mappings->due = FOREVER;
	for (size_t left = mappings->by_serial.count; left; left--) {
		struct mapping *mapping = list_first(&mappings->queue, struct mapping, queue_link);

		list_remove(&mapping->queue_link);
		if (mapping->due <= now) {
			check(passthrough, mapping);
		} else {
			mappings->due = MIN(mappings->due, mapping->due);
			list_append(&mappings->queue, &mapping->queue_link);
		}
	}
}

static void *watch(void *argument)
{
	struct passthrough *passthrough = argument;
	struct mappings *mappings = &passthrough->mappings;

	lock_acquire(&passthrough->lock);
	while (!mappings->stopping) {
		if (list_empty(&mappings->queue))
			lock_wait(&mappings->wake, &passthrough->lock);
		else if (lock_wait_until(&mappings->wake, &passthrough->lock, mappings->due) < 0)
			check_those_due(passthrough);
	}
	lock_release(&passthrough->lock);
	return NULL;
}

int mappings_start(struct passthrough *passthrough)
{
	struct mappings *mappings = &passthrough->mappings;

	*mappings = (struct mappings){ .wake = PTHREAD_COND_INITIALIZER, .due = FOREVER };
	list_init(&mappings->queue);

	int error = table_init(&mappings->by_serial);

	if (!error)
		error = thread_start(&mappings->thread, "larder-mappings", watch, passthrough);
	mappings->started = !error;
	return error;
}

static void free_mapping(struct table_link *link, void *context)
{
	struct mapping *mapping = container_of(link, struct mapping, link);

	handle_close(mapping->handle);
	free(mapping);
}

void mappings_stop(struct passthrough *passthrough)
{
	struct mappings *mappings = &passthrough->mappings;

	if (mappings->started) {
		lock_acquire(&passthrough->lock);
		mappings->stopping = true;
		pthread_cond_signal(&mappings->wake);
		lock_release(&passthrough->lock);
		pthread_join(mappings->thread, NULL);
		table_visit(&mappings->by_serial, free_mapping, NULL);
	}
	table_finish(&mappings->by_serial);
}

/* Returns whether the watcher has taken the handle. */
static bool keep(struct passthrough *passthrough, const struct mapping *wanted, uint64_t serial)
{
	struct mappings *mappings = &passthrough->mappings;

	lock_acquire(&passthrough->lock);
	struct mapping *mapping =
		table_find(&mappings->by_serial, serial) ? NULL : malloc(sizeof(*mapping));

	if (mapping) {
		*mapping = *wanted;
		table_insert(&mappings->by_serial, &mapping->link, serial);
		schedule(mappings, mapping, FIRST_INTERVAL);
		pthread_cond_signal(&mappings->wake);
	}
	lock_release(&passthrough->lock);
	return mapping;
}

void mappings_close(struct passthrough *passthrough, struct handle *handle, fuse_ino_t number,
		    uint64_t serial)
{
	const struct mapping mapping = { .handle = handle, .number = number };

	if (!may_be_mapped(passthrough, &mapping) || !keep(passthrough, &mapping, serial))
		handle_close(handle);
}
