/* Read-ahead in the database; window.h has the overview. */
#include "window.h"

#include <stdlib.h>

#define LEAST_ASCENTS 4
#define MAX_PATIENCE  1023
/* A window costs about as much as this many lookups. */
#define USES_TO_PAY 6

static struct window *window_for(struct windows *windows, const struct key *key)
{
	switch (key->bytes[0]) {
	case RECORD_ENTRY:
		return &windows->entries;
	case RECORD_NODE:
		return &windows->nodes;
	case RECORD_BACKPOINTER:
		return &windows->backpointers;
	default:
		return NULL;
	}
}

/* Orders keys as RocksDB does. */
static int compare(const struct key *key, const char *other, size_t length)
{
	return memcmp(key->bytes, other, MIN(key->length, length))
		       ?: (key->length > length) - (key->length < length);
}

static int compare_with_record(const struct window *window, const struct key *key, unsigned index)
{
	const struct window_record *record = &window->records[index];

	return compare(key, window->bytes + record->offset, record->key_length);
}

static ssize_t copy_value(const struct window *window, unsigned index, char **value)
{
	const struct window_record *record = &window->records[index];

	*value = malloc(record->length + 1);
	if (!*value)
		return -EAGAIN;
	memcpy(*value, window->bytes + record->offset + record->key_length, record->length);
	return record->length;
}

/* Only a key between two of the window's is known to be absent. */
static ssize_t find(struct window *window, const struct key *key, char **value)
{
	unsigned low = 0, high = window->count;

	while (low < high) {
		unsigned middle = (low + high) / 2;
		int order = compare_with_record(window, key, middle);

		if (!order) {
			window->uses++;
			return copy_value(window, middle, value);
		}
		if (order < 0)
			high = middle;
		else
			low = middle + 1;
	}
	return low && low < window->count ? -ENOENT : -EAGAIN;
}

static int add_record(void *context, const char *key, size_t key_length, const char *value,
		      size_t length)
{
	struct window *window = context;

	if (key_length + length > WINDOW_BYTES - window->used)
		return 1;
	window->records[window->count++] =
		(struct window_record){ window->used, key_length, length };
	memcpy(mempcpy(window->bytes + window->used, key, key_length), value, length);
	window->used += key_length + length;
	return window->count == WINDOW_RECORDS;
}

static void empty(struct window *window)
{
	if (window->uses >= USES_TO_PAY)
		window->patience = 0;
	else if (window->uses)
		window->patience = MIN(2 * window->patience + 1, MAX_PATIENCE);
	window->uses = 0;
	window->count = 0;
	window->used = 0;
}

static void note_read(struct window *window, const struct key *key)
{
	uint64_t writes = window->writes;
	int order = compare(key, window->last_read.bytes, window->last_read.length);

	if (writes != window->writes_seen)
		empty(window);
	if (writes != window->writes_seen || order < 0)
		window->ascents = 0;
	else
		window->ascents += order > 0;
	window->writes_seen = writes;
	window->last_read.length = key->length;
	memcpy(window->last_read.bytes, key->bytes, key->length);
}

static ssize_t get(struct meta *meta, struct window *window, const struct key *key, char **value)
{
	note_read(window, key);

	ssize_t length = find(window, key, value);

	if (length != -EAGAIN || window->ascents < LEAST_ASCENTS + window->patience)
		return length;
	empty(window);
	window->uses = 1;
	if (window->patience)
		window->ascents = 0;
	database_read_ahead(meta, key, add_record, window);
	return find(window, key, value);
}

ssize_t windows_get(struct meta *meta, struct windows *windows, const struct key *key, char **value)
{
	struct window *window = window_for(windows, key);

	if (!window || atomic_exchange(&window->taken, true))
		return -EAGAIN;

	ssize_t length = get(meta, window, key, value);

	window->taken = false;
	return length;
}

void windows_note_write(struct windows *windows, const struct key *key)
{
	struct window *window = key ? window_for(windows, key) : NULL;

	if (window)
		window->writes++;
	if (key)
		return;
	windows->entries.writes++;
	windows->nodes.writes++;
	windows->backpointers.writes++;
}
