#include <larder/requestlog/requestlog.h>

#include <stdlib.h>

#include <larder/base/clock.h>
#include <larder/base/lock.h>
#include <larder/base/util.h>

#define BUFFER_SIZE MIB
/* Ended requests leave this much of a buffer to the count of lost lines and the running ones. */
#define RESERVE (BUFFER_SIZE / 4)

/* Lines are added to one buffer while the listener reads the other. */
struct request_listener {
	struct list link;
	uid_t user;
	unsigned filling; /* an index into `buffers` */
	size_t used;
	uint64_t lost;
	char buffers[2][BUFFER_SIZE];
};

struct request_log_audience request_log_audience;

static struct {
	struct lock lock;
	struct list listeners, entries;
} state = {
	.lock = LOCK_INITIALIZER(LOCK_REQUEST_LOG),
	.listeners = { &state.listeners, &state.listeners },
	.entries = { &state.entries, &state.entries },
};

static bool hears(const struct request_listener *listener, uid_t user)
{
	return listener->user == REQUEST_LOG_ALL_USERS || listener->user == user;
}

/* Returns whether the line fitted within the buffer's first `limit` bytes. */
static bool add(struct request_listener *listener, const struct request_line *line, size_t limit)
{
	char *end = listener->buffers[listener->filling] + listener->used;
	size_t size = request_line_encode(line, end, limit - listener->used);

	assert_locked(&state.lock);
	assert(listener->used <= limit);
	listener->used += size;
	return size;
}

bool request_log_wants(uid_t user)
{
	struct request_listener *listener;
	bool wanted = false;

	lock_acquire(&state.lock);
	list_for_each(listener, &state.listeners, link)
		wanted |= hears(listener, user) && !listener->lost;
	list_for_each(listener, &state.listeners, link)
		listener->lost += !wanted && hears(listener, user);
	lock_release(&state.lock);
	return wanted;
}

void request_log_enter(struct request_entry *entry)
{
	lock_acquire(&state.lock);
	list_append(&state.entries, &entry->link);
	lock_release(&state.lock);
}

/* After one line is lost, so are all until the next take, so that the count marks one gap. */
void request_log_end(struct request_entry *entry, const struct request_line *line)
{
	struct request_listener *listener;

	lock_acquire(&state.lock);
	list_remove(&entry->link);
	list_for_each(listener, &state.listeners, link)
		if (hears(listener, line->facts.uid))
			listener->lost +=
				listener->lost || !add(listener, line, BUFFER_SIZE - RESERVE);
	lock_release(&state.lock);
}

struct request_listener *request_listener_create(uid_t user)
{
	struct request_listener *listener = calloc(1, sizeof(*listener));

	if (!listener)
		return NULL;
	listener->user = user;
	lock_acquire(&state.lock);
	list_append(&state.listeners, &listener->link);
	request_log_audience.listeners++;
	lock_release(&state.lock);
	return listener;
}

void request_listener_destroy(struct request_listener *listener)
{
	if (!listener)
		return;
	lock_acquire(&state.lock);
	list_remove(&listener->link);
	request_log_audience.listeners--;
	lock_release(&state.lock);
	free(listener);
}

static void add_lost(struct request_listener *listener)
{
	struct request_line line = request_line_make(REQUEST_LOST);

	line.facts.time = clock_wall();
	line.facts.bytes = listener->lost;
	add(listener, &line, BUFFER_SIZE);
	listener->lost = 0;
}

/* The oldest come first, so a roll that does not fit leaves out the newest. */
static void add_running(struct request_listener *listener)
{
	struct request_line line = request_line_make(REQUEST_ROLL);
	const struct request_entry *entry;
	int64_t now = clock_monotonic();

	add(listener, &line, BUFFER_SIZE);
	list_for_each(entry, &state.entries, link) {
		line = entry->line;
		line.facts.kind = REQUEST_RUNNING;
		line.facts.duration = now - entry->began;
		if (hears(listener, line.facts.uid) && !add(listener, &line, BUFFER_SIZE))
			break;
	}
}

size_t request_listener_take(struct request_listener *listener, bool roll, const char **lines)
{
	lock_acquire(&state.lock);
	if (listener->lost)
		add_lost(listener);
	if (roll)
		add_running(listener);

	size_t size = listener->used;

	*lines = listener->buffers[listener->filling];
	listener->filling ^= 1;
	listener->used = 0;
	lock_release(&state.lock);
	return size;
}
