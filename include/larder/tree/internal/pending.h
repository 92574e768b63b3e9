/*
 * The tree's side of write-back. A node is pending while the overlay holds its bytes: its
 * attributes then come from there, its handles read and write there, and it has no descriptors and
 * no copy. Once the file has been sent, the handover makes it an ordinary cached file.
 *
 * Without write-back tree->writeback is NULL, and these functions do nothing.
 */
#pragma once

#include <larder/writeback/overlay.h>

#include "content.h"

/* Ties a new content to the overlay if its node is pending. -ESTALE if the file has left it. */
int pending_attach(struct content *content);
/* Makes the content's node pending. The content takes over the attachment to `inode`. */
void pending_begin(struct content *content, struct writeback_inode *inode);
/* Tells the overlay whether the file is open for writing. */
void pending_note_handles(const struct content *content);
/* Takes the attributes of a pending content's node from the overlay. */
void pending_refresh(struct content *content);
/* Whether pending_read() has the content's bytes. Needs no lock. */
bool pending_has_bytes(const struct content *content);
/* Waits. */
ssize_t pending_read(struct content *content, void *buffer, size_t count, uint64_t offset);
/* Waits until the content is neither becoming pending nor being handed over. */
int pending_await_steady(struct content *content);

/* Has the node go on showing its present ctime once its changes have been sent. */
void pending_keep_ctime(struct node *node);
/* Shows a new ctime for a file whose own must stay, as a part of its version, until it is sent. */
void pending_move_ctime(struct node *node);
/* Call after a change to a name in the directory has gone through. */
void pending_touch_directory(const struct node *directory);
/* The ctime to show for the node. */
struct timespec pending_ctime(const struct node *node);

/* Whether the overlay has something to say about the node, or with `child` about that name in it.
 */
bool pending_covers(const struct node *node, const char *child);
/* Whether the backing mount lacks the node, or its mode or owner, and so cannot judge access. */
bool pending_is_ahead(const struct node *node);
/* Applies the node's pending attributes to `found`, which is from the backing mount. */
void pending_amend(const struct node *node, struct stat *found);
/* Records the overlay's entries of a directory, for a listing during an outage. */
void pending_observe_entries(struct node *directory);
/* Sends what a change to the node, or to `child` in it, must wait for before it goes through.
 * Waits. */
int pending_settle(struct node *node, const char *child, bool deep);

/*
 * Describes a name for a deferred change. `file` is the node that it leads to, or NULL. With a NULL
 * `text` the name is `file`'s own. The result is good until the lock is released.
 */
int pending_name_take(struct writeback_name *name, struct node *parent, const char *text,
		      struct node *file);
/* Saves the directory whose attributes the change has moved, if `changed`. */
void pending_name_release(struct writeback_name *name, struct node *parent, bool changed);
/* The path of the node, or of `child` in it, for the caller to free. */
int pending_path(const struct node *node, const char *child, char **path);
