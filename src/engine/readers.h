/*
 * Keeps each reader's sequence apart from the others. A group has a sequence too, which a new
 * reader carries on from: that is how a loop that starts a process for each file is followed.
 */
#pragma once

#include <larder/engine/engine.h>
#include <larder/model/chain.h>

struct readers;

/* NULL without memory. */
struct readers *readers_create(void);
void readers_destroy(struct readers *readers);

/* Records an access as the next step of its reader's sequence, and teaches the chain that step. */
void readers_note(struct readers *readers, struct chain *chain, const struct engine_access *access);

/*
 * Returns a sequence that has moved since it was last returned, or NULL if there is none. The
 * cursor is valid until the next readers_note().
 */
const struct chain_cursor *readers_take_moved(struct readers *readers);

/* How many sequences have moved lately; at least 1. */
unsigned readers_active(const struct readers *readers);
