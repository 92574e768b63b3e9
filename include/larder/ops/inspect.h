/*
 * What the request log and the jobs ask of a tree on behalf of a person: where a node is, and what
 * a user may know of. The kernel judges the requests that it sends, but sees none of these.
 */
#pragma once

#include <larder/base/permission.h>
#include <larder/tree/nodes.h>

/*
 * The path of a nodeid, or unless `name` is empty of that name in it, for the caller to free. The
 * root is ".". NULL if the node has no name any more. `nodeid` may be any number. Takes the tree
 * lock, and does not wait.
 */
char *inspect_path(struct tree *tree, uint64_t nodeid, const char *name);

/*
 * Returns 0 if the node's mode and ACL give the user what is `wanted`, as for access(). Otherwise
 * returns -EACCES, or why the ACL cannot be read. Needs the tree lock. Waits.
 */
int inspect_permission(struct node *node, const struct credentials *user, int wanted);

/*
 * Whether the user may search the directories on a path from inspect_path(), and read the file at
 * its end, by the attributes that are remembered. A last name that leads to nothing passes if it
 * `was_given` by the user, or lies in a directory that the user may list. Takes the tree lock.
 * Waits.
 */
bool inspect_is_visible(struct tree *tree, const struct credentials *user, const char *path,
			bool was_given);
