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

/* Takes the step in the chain. */
void readers_note(struct readers *readers, struct chain *chain, const struct engine_access *access);

/* Each sequence that has moved since it was last returned, then NULL. */
const struct chain_cursor *readers_take_moved(struct readers *readers);

/* How many sequences have moved lately; at least 1. */
unsigned readers_active(const struct readers *readers);
