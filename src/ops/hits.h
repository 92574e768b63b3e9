/* What the other operations tell the hit table. These functions need the tree lock. */
#pragma once

#include <larder/ops/ops.h>
#include <larder/tree/internal/handle.h>

/* The kernel looks a name up just before it opens it, unless it gets there through /proc. */
#define LOOKUP_GRACE SECOND

/* Notes the terms of an open, for which the copy's partition has just been chosen. */
void hit_note_open(struct content *content, const struct opening *opening);
/* Offers the file to the table. Call it just before a handle gives up its hold. */
void hit_note_close(struct content *content);
/* Tells the tree's observer of the table's opens. Call it before telling it of anything else. */
void hit_tell_observer(struct tree *tree);
