/* Paths on the backing mount, and keeping our own renames from changing them under a call. */
#include <larder/tree/internal/path_ref.h>

#include <stdlib.h>
#include <string.h>

#include <larder/tree/internal/entry.h>

#define MAX_PATH_LENGTH MIB

struct extent {
	size_t depth, length;
	bool blocked;
};

static int measure(const struct node *node, struct extent *extent)
{
	*extent = (struct extent){ .depth = 1 };
	for (; node != node->tree->root; node = node_parent(node)) {
		if (!node_name(node))
			return -ESTALE;
		extent->depth++;
		extent->length += strlen(node_name(node)->text) + 1;
		extent->blocked |= node->moving;
		if (extent->length > MAX_PATH_LENGTH)
			return -ENAMETOOLONG;
	}
	return 0;
}

int path_ref_await_both(struct node *first, struct node *second)
{
	assert_locked(&first->tree->lock);
	for (;;) {
		struct extent extents[2] = { 0 };
		int error = measure(first, &extents[0]);

		if (!error && second != first)
			error = measure(second, &extents[1]);
		if (error == -ESTALE)
			return node_refuse(first);
		if (error || !(extents[0].blocked || extents[1].blocked))
			return error;
		error = tree_wait(first->tree, FOREVER);
		if (error)
			return error;
	}
}

/* Puts a path component in front of `start`, and returns the new start. */
static char *prepend(char *start, const char *text)
{
	size_t length = strlen(text);

	if (*start)
		*--start = '/';
	while (length)
		*--start = text[--length];
	return start;
}

int node_path(const struct node *node, char **path)
{
	assert_locked(&node->tree->lock);

	struct extent extent;
	int error = measure(node, &extent);

	if (error)
		return error;
	*path = calloc(1, MAX(extent.length, 1));
	if (!*path)
		return -ENOMEM;
	for (char *start = *path + extent.length - 1; node_name(node); node = node_parent(node))
		start = prepend(start, node_name(node)->text);
	return 0;
}

int path_ref_take(struct path_ref *ref, struct node *node, const char *child)
{
	assert_locked(&node->tree->lock);

	struct extent extent;
	int error = path_ref_await_both(node, node);

	*ref = (struct path_ref){ 0 };
	if (!error)
		error = measure(node, &extent);
	if (error)
		return error;

	size_t size = extent.depth * sizeof(struct node *) + extent.length +
		      (child ? strlen(child) : 0) + 1;

	ref->nodes = malloc(size);
	if (!ref->nodes)
		return -ENOMEM;
	ref->path = (char *)ref->nodes + size - 1;
	*ref->path = '\0';
	if (child)
		ref->path = prepend(ref->path, child);
	for (; node; node = node_parent(node)) {
		node->path_refs++;
		ref->nodes[ref->depth++] = node_get(node);
		if (node_name(node))
			ref->path = prepend(ref->path, node_name(node)->text);
	}
	return 0;
}

const char *path_ref_name(const struct path_ref *ref)
{
	const char *slash = strrchr(ref->path, '/');

	return slash ? slash + 1 : ref->path;
}

void path_ref_release(struct path_ref *ref)
{
	for (size_t i = 0; i < ref->depth; i++) {
		struct node *node = ref->nodes[i];

		assert_locked(&node->tree->lock);
		assert(node->path_refs);
		if (--node->path_refs == 0 && node->moving)
			tree_signal(node->tree);
		node_put(node);
	}
	free((void *)ref->nodes);
	*ref = (struct path_ref){ 0 };
}

int path_ref_block(struct node *node)
{
	int error = 0;

	if (!node)
		return 0;
	assert_locked(&node->tree->lock);
	node->moving++;
	while (node->path_refs && !error)
		error = tree_wait(node->tree, FOREVER);
	return error;
}

void path_ref_unblock(struct node *node)
{
	if (!node)
		return;
	assert_locked(&node->tree->lock);
	assert(node->moving);
	node->moving--;
	tree_signal(node->tree);
}
