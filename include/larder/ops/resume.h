/* Leaving the open files to a successor, and taking them over from a predecessor (takeover.h). */
#pragma once

#include <larder/ops/ops.h>
#include <larder/takeover/takeover.h>

/*
 * Rebuilds the nodes that are not in the database, and opens each saved handle again. A handle's
 * `object` becomes its struct handle or struct listing, or 0 if its file cannot be found. Call this
 * before anything else uses the tree. It makes no call on the backing mount.
 */
int ops_resume(struct tree *tree);
/*
 * Saves what is otherwise saved late, and keeps the tree lock, so that nothing changes any more.
 * Call it only just before the process exits.
 */
void ops_freeze(struct tree *tree);

/* Keeps the number of a writer's descriptor in `saved`, until it is called with NULL. */
void handle_save_writer(struct handle *handle, struct saved_descriptor *saved);
