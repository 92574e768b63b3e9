#include <larder/ops/inspect.h>

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/ops/ops.h>
#include <larder/tree/internal/state.h>

char *inspect_path(struct tree *tree, uint64_t nodeid, const char *name)
{
	char *above, *path;

	if (tree_path_of(tree, nodeid_to_id(nodeid), &above) != 0)
		return NULL;
	if (*above && !*name)
		return above;
	if (asprintf(&path, "%s%s%s", above, *above ? "/" : "", *name ? name : ".") < 0)
		path = NULL;
	free(above);
	return path;
}

int inspect_permission(struct node *node, const struct credentials *user, int wanted)
{
	struct tree *tree = node->tree;
	char *acl = NULL;
	ssize_t size = 0;

	assert_locked(&tree->lock);
	if (node_has_flag(node, META_NODE_TYPE_ONLY))
		return -EACCES;
	if (permission_needs_acl(user, &node->record.attributes) && !tree->lacks_xattrs)
		size = unlocked(tree, node_getxattr(node, PERMISSION_ACL_XATTR, &acl));
	/* During an outage, -EOPNOTSUPP may also stand for an ACL that was never read. */
	if (size == -ENODATA || (size == -EOPNOTSUPP && !backing_is_down(tree->backing)))
		size = 0;

	bool allowed =
		size >= 0 && permission_allows(user, &node->record.attributes, acl, size, wanted);

	free(acl);
	if (size < 0)
		return size == -EOPNOTSUPP ? -EHOSTDOWN : (int)size;
	return allowed ? 0 : -EACCES;
}

/* A walk down a path, as far as one user may go. */
struct descent {
	const struct credentials *user;
	struct node *node; /* with a reference */
	bool all_listable; /* the user may list every directory that was passed */
};

/* Returns -ENOENT, and stays in the directory, for a name that leads to nothing known. */
static int descend(struct descent *descent, const char *name)
{
	struct node *directory = descent->node, *child = NULL;

	if (node_type(directory) != S_IFDIR)
		return -ENOTDIR;
	if (inspect_permission(directory, descent->user, R_OK | X_OK) < 0) {
		if (inspect_permission(directory, descent->user, X_OK) < 0)
			return -EACCES;
		descent->all_listable = false;
	}
	if (resolve_child(directory, name, &child) < 0)
		return -ENOENT;
	descent->node = child;
	node_put(directory);
	return 0;
}

/* A file with several links is known by its last used name, which may be another user's secret. */
static bool may_know_of(const struct descent *descent, bool was_given)
{
	struct node *node = descent->node;

	if (node_type(node) != S_IFREG)
		return true;
	if (node->record.attributes.st_nlink > 1 && !was_given && !descent->all_listable)
		return false;
	return inspect_permission(node, descent->user, R_OK) == 0;
}

static bool is_visible(struct tree *tree, const struct credentials *user, char *rest,
		       bool was_given)
{
	struct descent descent = { user, node_get(tree->root), true };
	int error = 0;

	while (rest && !error)
		error = descend(&descent, strsep(&rest, "/"));

	bool visible = error ? error == -ENOENT && !rest &&
				       (was_given || !inspect_permission(descent.node, user, R_OK))
			     : may_know_of(&descent, was_given);

	node_put(descent.node);
	return visible;
}

bool inspect_is_visible(struct tree *tree, const struct credentials *user, const char *path,
			bool was_given)
{
	char rest[PATH_MAX];

	if (!*path || strcmp(path, ".") == 0)
		return true;
	if (snprintf(rest, sizeof(rest), "%s", path) >= PATH_MAX - 1)
		return false;
	return locked(tree, is_visible(tree, user, rest, was_given));
}
