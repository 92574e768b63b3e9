/* Backpointers: the stored parent and name through which resolve_id() gets from an id to a node. */
#pragma once

#include "state.h"

/*
 * Saves the backpointer of a file that has a name, and corrects one that is wrong. Returns whether
 * the backpointer is now right.
 */
bool backpointer_verify(struct node *node);
/* Replaces the backpointer after the node has lost one of several names, maybe the stored one. */
void backpointer_relink(struct node *node);
/* Rewrites the backpointer, if the node has one, after a rename. */
void backpointer_update(struct node *node);
/* Gives a node that has no name the one in its backpointer, if that still leads to the node. */
void backpointer_restore_name(struct node *node);
