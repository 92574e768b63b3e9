/* Rebuilding the nodes that a predecessor has saved. Every function needs the tree lock. */
#pragma once

#include <larder/tree/internal/saved.h>

/*
 * Rebuilds every saved node, and holds each with its content until restore_end(). Nothing is saved
 * in between. Call it before anything else loads a node.
 */
int restore_nodes(struct tree *tree);
void restore_end(struct tree *tree);
/* Gives a descriptor the file that the predecessor's had, if it had one. */
void restore_descriptor(struct descriptor *descriptor, struct saved_descriptor *saved);
/* Closes the predecessor's file, which nothing has a use for. */
void restore_drop_descriptor(struct tree *tree, struct saved_descriptor *saved);
