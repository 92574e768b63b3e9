/* Paths on the backing mount that our own renames cannot change while a call uses them. */
#pragma once

#include "state.h"

struct path_ref {
	char *path;
	struct node **nodes; /* from the node itself up to the root, with a reference to each */
	size_t depth;
};

/*
 * Takes the path of the node, or with `child` the path of that name in it. Waits for renames along
 * the path, so a caller that holds another path_ref could deadlock: see path_ref_await_both().
 */
int path_ref_take(struct path_ref *ref, struct node *node, const char *child);
/* Waits until path_ref_take() would wait for neither node. */
int path_ref_await_both(struct node *first, struct node *second);
/* The last component of the path. */
const char *path_ref_name(const struct path_ref *ref);
/* Also accepts a path_ref that is all zero, or whose path_ref_take() failed. */
void path_ref_release(struct path_ref *ref);
/*
 * Holds off new path_refs through the node, and waits until the present ones are released. Call
 * path_ref_unblock() afterwards, even on failure. Accepts NULL.
 */
int path_ref_block(struct node *node);
/* Accepts NULL. */
void path_ref_unblock(struct node *node);
