/*
 * Read-ahead in the database. A walk of the tree asks for its entries, nodes and backpointers in
 * the order of their keys, and a step of a scan costs a tenth of a lookup. So once the reads of one
 * kind of record have ascended for a while, the records that follow are read into a window. Any
 * write of that kind ends the window.
 *
 * Safe on any thread. A thread that finds a window in use does not wait, and goes without it.
 */
#pragma once

#include "private.h"

#define WINDOW_RECORDS 32
#define WINDOW_BYTES   (8 * KIB)

struct window {
	atomic_uint_least64_t writes; /* of its kind of record */
	atomic_bool taken;	      /* guards the rest */
	uint64_t writes_seen; /* before the last read, and so before the window was filled */
	struct key last_read;
	unsigned ascents;  /* reads in a row that came after the one before */
	unsigned patience; /* further ascents to wait for, since earlier windows were not used */
	unsigned uses;
	unsigned count;
	struct window_record {
		unsigned offset, key_length, length; /* the value follows the key */
	} records[WINDOW_RECORDS];
	size_t used;
	char bytes[WINDOW_BYTES];
};

/* One for each kind of record that a walk reads. All zeros is a valid start. */
struct windows {
	struct window entries, nodes, backpointers;
};

/* As database_get(), or -EAGAIN if the record must be looked up. */
ssize_t windows_get(struct meta *meta, struct windows *windows, const struct key *key,
		    char **value);
/* Call this after each write. A NULL `key` stands for any. */
void windows_note_write(struct windows *windows, const struct key *key);
