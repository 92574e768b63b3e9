/*
 * What a successor needs of a node beyond its record in the database (takeover.h). Most nodes that
 * the kernel knows need only a word, which nodeid.c keeps. A node has a struct saved_node while it
 * is not current, and while it is open in a way that the database does not describe.
 */
#pragma once

#include <larder/takeover/takeover.h>

#include "content.h"

/* Brings the node's saved record up to date, or makes or frees it. Call it after each change. */
void saved_update(struct node *node);
/* Call this after a descriptor has got a file, and before it closes one. `file` may be NULL. */
void saved_note_descriptor(struct descriptor *descriptor, const struct backing_file *file);
/*
 * These two go just before a change to write-back's journal, under the same hold of the lock. The
 * first is for an edit that makes the node pending. The second is for the file's release from the
 * overlay, with the attributes `after`.
 */
void saved_note_edit(struct node *node);
void saved_note_sent(struct node *node, const struct stat *after);
