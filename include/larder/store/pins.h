/*
 * Pins keep files from eviction. A pin belongs to a file's id, not to its copy: it outlasts a new
 * version, and claims the file's whole size, or what a complete copy takes if that is less. The
 * engine does not know of pinned files, and runs a cache that is smaller by what they take. Safe on
 * any thread.
 *
 * A mount whose cache.size is below its pins suspends those that do not fit. A suspended pin keeps
 * its reasons, but claims nothing and keeps nothing from eviction, until there is room for it.
 */
#pragma once

#include <larder/store/store.h>

/* A file stays pinned, across mounts too, while it has at least one reason. */
enum pin_reason {
	PIN_BY_COMMAND = 1 << 0, /* larder pin */
	PIN_BY_SETTING = 1 << 1, /* cache.pin */
};

struct pin_file {
	uint64_t id, size;
};

/* What pins_hold() found, in bytes on disk. */
struct pin_room {
	uint64_t needed; /* what the files would claim beyond their present pins */
	uint64_t taken;	 /* what all pins and holds claim already */
	uint64_t limit;	 /* the most that pins and holds may claim */
};

/* Returns the file's reasons as a mask of enum pin_reason, or 0 if it is not pinned. */
unsigned pin_reasons(struct store *store, uint64_t id);
/*
 * Sets or clears one reason, and updates the size that the pin claims. Returns -ENOSPC, and leaves
 * the file unpinned, if only the setting would pin it and it does not fit.
 */
int pin_set(struct store *store, struct pin_file file, enum pin_reason reason, bool set);
/* Clears every reason of a file that no longer exists. */
void pin_forget(struct store *store, uint64_t id);

/*
 * Keeps `files`, which must be distinct, from eviction until pins_release(). A hold is not saved.
 * If the files do not all fit, this holds none and returns -ENOSPC.
 */
int pins_hold(struct store *store, const struct pin_file *files, size_t count,
	      struct pin_room *room);
/* Gives the room that pins_hold() would, and holds nothing. */
struct pin_room pins_measure(struct store *store, const struct pin_file *files, size_t count);
/* Ends the holds of a successful pins_hold(). */
void pins_release(struct store *store, const struct pin_file *files, size_t count);

/*
 * Lists the ids of the pinned files, and with `cached` also of all other files that have a copy.
 * Returns how many. The caller frees `*ids`.
 */
ssize_t pins_list(struct store *store, bool cached, uint64_t **ids);

/* Dequeues up to `most` pinned files whose copy has changed or is missing. Returns how many. */
size_t pins_take_due(struct store *store, struct pin_file *files, size_t most);
/* Queues a file for pins_take_due() again: at once, or after a delay if its fetch has `failed`. */
void pin_put_back(struct store *store, uint64_t id, bool failed);
