/*
 * Files that no eviction may take. A pin belongs to a file's id, not to its copy: it outlasts a new
 * version, and claims the file's whole size whether or not the bytes are there. The engine knows
 * nothing of such files, and runs a cache that is smaller by their size. Safe on any thread.
 */
#pragma once

#include <larder/store/store.h>

/* A file stays pinned, across mounts too, while it has any of these. */
enum pin_reason {
	PIN_BY_COMMAND = 1 << 0,
	PIN_BY_SETTING = 1 << 1,
};

struct pin_file {
	uint64_t id, size;
};

/* In bytes on disk. */
struct pin_room {
	uint64_t needed; /* by the files that had no room yet */
	uint64_t taken, limit;
};

unsigned pin_reasons(struct store *store, uint64_t id);
/* Takes the file's present size too. -ENOSPC if the setting alone pins it, and it does not fit. */
int pin_set(struct store *store, struct pin_file file, enum pin_reason reason, bool set);
/* The file no longer exists. */
void pin_forget(struct store *store, uint64_t id);

/* Keeps distinct files as if they were pinned, until released: all, or with -ENOSPC none. */
int pins_hold(struct store *store, const struct pin_file *files, size_t count,
	      struct pin_room *room);
void pins_release(struct store *store, const struct pin_file *files, size_t count);

/* The ids of the pinned files, and with `cached` of all others with a copy. The caller frees them.
 */
ssize_t pins_list(struct store *store, bool cached, uint64_t **ids);

/* Takes pinned files whose copy has changed or is missing, and returns how many. */
size_t pins_take_due(struct store *store, struct pin_file *files, size_t most);
/* Makes one due again: at once, or after a while if its fetch has `failed`. */
void pin_put_back(struct store *store, uint64_t id, bool failed);
