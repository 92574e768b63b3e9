/*
 * Sending the pending changes of write-back to the backing mount.
 *
 * The module writeback says when each file is sent, and this one how. A sender takes one inode of
 * the overlay and makes a round of steps, each of which changes one thing on the backing mount and
 * records that. The module has no state of its own, and works under the lock of writeback.
 *
 * Invariants:
 * - A step that cannot simply run twice is durably in the journal before it begins.
 * - Nothing on the backing mount is replaced or removed unless it has just been seen to have the
 *   version that our change started from.
 * - A change stops being pending only once it has arrived, under its own name or a conflict copy's,
 *   or has lost to another machine's change.
 */
#pragma once

#include <larder/writeback/writeback.h>

/*
 * Starts sending, unless the journal is only read. A tree must use the overlay, and
 * writeback_stop() ends the senders. Accepts NULL.
 */
int sender_start(struct writeback *writeback);
