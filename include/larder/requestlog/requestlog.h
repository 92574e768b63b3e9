/*
 * The request log, which `larder log` and `larder top` follow. A process has one.
 *
 * A thread that serves a request enters a struct request_entry when the request begins, and ends it
 * after the reply. A listener has a bounded buffer, to which each ended request adds a line
 * (line.h). The listener empties that buffer at its own pace.
 *
 * Invariants:
 * - Nothing is recorded while nobody listens.
 * - A serving thread never waits for a listener, and never wakes one. A line that finds no room is
 *   counted as lost.
 * - The log's lock guards the listeners and the list of entries. Nothing blocks under it.
 *
 * All functions are safe on any thread. A listener is used by one thread at a time.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <sys/types.h>

#include <larder/base/list.h>
#include <larder/requestlog/line.h>

#define REQUEST_LOG_ALL_USERS ((uid_t)-1)

/* The count of listeners has a cache line to itself, since every request reads it. */
extern struct request_log_audience {
	_Alignas(64) atomic_uint listeners;
} request_log_audience;

static inline bool request_log_is_heard(void)
{
	return atomic_load_explicit(&request_log_audience.listeners, memory_order_relaxed);
}

/*
 * Whether any listener has room for a request of this user. If none has, the request is counted as
 * lost, and is not worth describing.
 */
bool request_log_wants(uid_t user);

/* The caller owns an entry, and leaves it and its texts unchanged until request_log_end(). */
struct request_entry {
	struct list link;
	struct request_line line;
	int64_t began; /* by clock_monotonic() */
};

void request_log_enter(struct request_entry *entry);
/* Gives `line`, which tells how the entry's request ended, to the listeners. */
void request_log_end(struct request_entry *entry, const struct request_line *line);

struct request_listener;

/* Listens to the requests of one user, or of REQUEST_LOG_ALL_USERS. NULL without memory. */
struct request_listener *request_listener_create(uid_t user);
/* Accepts NULL. */
void request_listener_destroy(struct request_listener *listener);

/*
 * Takes the encoded lines since the last call, and returns their size. With `roll`, the requests
 * that are running follow them. `*lines` is valid until the next call.
 */
size_t request_listener_take(struct request_listener *listener, bool roll, const char **lines);

/* The process that a thread belongs to. */
struct request_process {
	pid_t pid;
	char name[16];
};

/* Call this while the thread waits for its reply, since it may end or exec at once afterwards. */
struct request_process request_process_of(pid_t thread);
