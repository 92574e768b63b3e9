/* Paths on the backing mount, and keeping our own renames from changing them under a call. */
#include "private.h"

#include <stdlib.h>
#include <string.h>

#define MAX_PATH_LENGTH MIB

static struct node *parent_of(const struct node *node)
{
	const struct name *name = node_name(node);

	return name ? name->parent : NULL;
}

struct extent {
	size_t depth, length;
	bool blocked;
};

static int measure(const struct node *node, struct extent *extent)
{
	*extent = (struct extent){ .depth = 1 };
	for (; node != node->tree->root; node = parent_of(node)) {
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

int place_await_both(struct node *first, struct node *second)
{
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

/* Writes backwards, and returns the new start. */
static char *prepend(char *start, const char *text)
{
	size_t length = strlen(text);

	if (*start)
		*--start = '/';
	while (length)
		*--start = text[--length];
	return start;
}

int place_path(const struct node *node, char **path)
{
	struct extent extent;
	int error = measure(node, &extent);

	if (error)
		return error;
	*path = calloc(1, MAX(extent.length, 1));
	if (!*path)
		return -ENOMEM;
	for (char *start = *path + extent.length - 1; node_name(node); node = parent_of(node))
		start = prepend(start, node_name(node)->text);
	return 0;
}

int place_take(struct place *place, struct node *node, const char *child)
{
	struct extent extent;
	int error = place_await_both(node, node);

	*place = (struct place){ 0 };
	if (!error)
		error = measure(node, &extent);
	if (error)
		return error;

	size_t size = extent.depth * sizeof(struct node *) + extent.length +
		      (child ? strlen(child) : 0) + 1;

	place->pinned = malloc(size);
	if (!place->pinned)
		return -ENOMEM;
	place->path = (char *)place->pinned + size - 1;
	*place->path = '\0';
	if (child)
		place->path = prepend(place->path, child);
	for (; node; node = parent_of(node)) {
		node->pins++;
		place->pinned[place->depth++] = node_get(node);
		if (node_name(node))
			place->path = prepend(place->path, node_name(node)->text);
	}
	return 0;
}

const char *place_name(const struct place *place)
{
	const char *slash = strrchr(place->path, '/');

	return slash ? slash + 1 : place->path;
}

void place_release(struct place *place)
{
	for (size_t i = 0; i < place->depth; i++) {
		struct node *node = place->pinned[i];

		if (--node->pins == 0 && node->moving)
			tree_signal(node->tree);
		node_put(node);
	}
	free((void *)place->pinned);
	*place = (struct place){ 0 };
}

int place_block(struct node *node)
{
	int error = 0;

	if (!node)
		return 0;
	node->moving++;
	while (node->pins && !error)
		error = tree_wait(node->tree, FOREVER);
	return error;
}

void place_unblock(struct node *node)
{
	if (!node)
		return;
	node->moving--;
	tree_signal(node->tree);
}
