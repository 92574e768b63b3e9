/*
 * The steps around each of our own changes to a node, which make the new version count as ours, so
 * that the copy is kept. They are change_prepare(), change_begin(), the call on the backing mount,
 * change_end() and, at once or at the next flush, change_settle().
 */
#pragma once

#include <larder/writeback/overlay.h>

#include "content.h"
#include "path_ref.h"

/* What a call on a node acts on: a descriptor where that is surer, or else the node's path. */
struct op_target {
	struct backing_target target;
	struct path_ref ref; /* all zero if the target is a descriptor */
	struct writeback_route route;
};

/*
 * Chooses the target, and holds it until op_target_release(). `handle` may be NULL. -ENODATA if
 * write-back has not sent the file yet. Waits.
 */
int op_target_take(struct op_target *op, struct node *node, struct handle *handle);
void op_target_release(struct op_target *op);

enum change {
	CHANGE_METADATA, /* moves only the ctime of a regular file, or anything of another node */
	CHANGE_CONTENT,	 /* changes a regular file's bytes or mtime */
};

/* Revalidates the node where our change could cover up one from outside. Waits. */
int change_prepare(struct node *node, enum change kind);
/* Revalidates a regular file before its bytes or its mtime change. Waits. */
int change_check(struct node *node);
/* From now until change_end(), what the backing mount says of the node is ignored. */
void change_begin(struct node *node);
/* Begins a change to the bytes, which the caller repeats on the copy before change_end(). Waits. */
void change_begin_edit(struct content *content);
/* Ends a change. `result` is that of the call on the backing mount. */
void change_end(struct node *node, enum change kind, ssize_t result);
/* Asks for the version that our changes led to, and adopts it. Waits. */
void change_settle(struct node *node);
/* Calls change_settle() if a copy or an open file depends on the version. Accepts NULL. Waits. */
void change_settle_if_needed(struct node *node);
/* Throws the cached bytes away, after a failure that leaves the file's content unknown. */
void change_distrust(struct node *node);
/*
 * Syncs the database if the node's mtime is racy. Otherwise a power cut could bring back a deleted
 * record that the next file under the name would seem to match. Waits.
 */
void change_sync_if_racy(struct node *node);
