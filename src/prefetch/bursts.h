/*
 * Bursts. A burst is the names that clients use without a pause: files, directories, symlinks,
 * missing names and listings. bursts.c records the present burst, and startup_sets.c keeps past
 * ones as start-up sets. When a client has to wait for a member of such a set, replay.c revalidates
 * and fetches the members that followed it.
 *
 * Apart from the members of the present burst, all that is here is changed only by the thread of
 * bursts.c. As in private.h, functions need the tree lock unless they say otherwise.
 */
#pragma once

#include <larder/meta/startup_sets.h>

#include "private.h"

/* member_table.c. Its functions need no lock of their own. */

/* A set whose members can be found by key. */
struct member_table {
	uint16_t buckets[2 * META_SET_MEMBERS]; /* a member's position plus 1, or 0 */
	uint64_t keys[META_SET_MEMBERS];
	struct meta_set set;
};

/* A client has had to wait for the backing mount: to open a cold file, or else to learn of a name.
 */
struct member_wait {
	uint64_t key;
	bool to_open;
};

/* A hash that stands for a name in a directory. It is never 0. */
uint64_t member_key(uint64_t directory, const char *name);
const char *member_name(const struct member_table *table, size_t position);
bool member_was_opened(const struct member_table *table, size_t position);
void member_table_clear(struct member_table *table);
/* The position of the member, or -1. */
int member_table_find(const struct member_table *table, uint64_t key);
/* Appends a member that the table lacks. Returns its position, or -1 if the table is full. */
int member_table_add(struct member_table *table, uint64_t key, uint64_t directory,
		     const char *name);
/* Replaces the members by those of a saved set. After a failure the table is empty. */
int member_table_load(struct member_table *table, struct meta *meta, int slot);

/* startup_sets.c */

struct startup_sets;

/* Needs no lock. Returns NULL without memory. The result is freed with free(). */
struct startup_sets *startup_sets_create(struct meta *meta);
/* Indexes the saved sets. Call without the tree lock. */
void startup_sets_load(struct startup_sets *sets);
/* The slot of the latest set that seems to have used the member in this way, or -1. */
int startup_sets_find(const struct startup_sets *sets, struct member_wait wait);
/* Whether most of a burst's members are in saved sets. Needs no lock. */
bool startup_sets_cover(const struct startup_sets *sets, const struct member_table *burst);
/* Saves a burst over the set that it repeated, or with -1 as a new set. Call without the lock. */
void startup_sets_save(struct startup_sets *sets, struct member_table *burst, int repeated);

/* replay.c */

struct replay;

/* Loads a set to be replayed from its member `key` on. NULL if that fails. Waits. */
struct replay *replay_create(struct prefetch *prefetch, int slot, uint64_t key);
/* Accepts NULL. */
void replay_destroy(struct replay *replay);
/* Tells the replay of a wait. Returns whether its set has used the member in this way. */
bool replay_note_wait(struct replay *replay, struct member_wait wait);
/* Tells the replay of a name that the present burst has used for the first time. */
void replay_note_use(struct replay *replay, uint64_t key);
/* Whether the replay is fetching files, and has this member. */
bool replay_explains(const struct replay *replay, uint64_t key);
/* Guesses as far ahead as the client has earned. Returns whether any names are left. Waits. */
bool replay_advance(struct prefetch *prefetch, struct replay *replay);
/* How many members a burst has used as the set did, if that is nearly all of them; otherwise 0. */
size_t replay_repeated_members(const struct replay *replay, const struct member_table *burst);
int replay_slot(const struct replay *replay);
