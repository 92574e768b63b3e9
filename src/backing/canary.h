/*
 * Canaryes: files lately seen on the backing mount, one of which a health probe reads when a
 * lookup would not reach the server. They are not kept for a mount that reads by offset.
 */
#pragma once

#include <stdbool.h>

#define MAX_CANARYES 8

struct backing;

/* Guarded by the backing's lock. A directory's files share a slot, so that several are covered. */
struct canaries {
	char *paths[MAX_CANARYES]; /* NULL in an empty slot */
};

void canaries_finish(struct canaries *canaries);
/*
 * Drops the canaries at or below `path`, which may be NULL. A slow call on `path` holds locks in
 * the backing mount that would keep them from being read. Call with the backing's lock held.
 */
void canaries_drop_within(struct canaries *canaries, const char *path);

/* Call the functions below without the backing's lock. */

/* Remembers the regular file `directory`/`name`. `directory` may be "". */
void canary_note(struct backing *backing, const char *directory, const char *name);
/* Forgets a file that is about to be written. */
void canary_forget(struct backing *backing, const char *path);
/* Returns whether a canary could be read, and drops those that could not. Hangs if the mount does.
 */
bool canary_read(struct backing *backing);
