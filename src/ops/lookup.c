/* Looking a name up for the kernel. */
#include <larder/ops/ops.h>

#include <larder/tree/internal/lookup.h>

static int look_up(struct node *parent, const char *text, struct node_info *info)
{
	struct node *node = NULL;
	int64_t life = 0;
	int error = lookup_find(parent, text, &node, &life);

	if (error)
		return error;
	*info = (struct node_info){ .name_life = life };
	if (node)
		error = lookup_expose(parent, text, node, info);
	node_put(node);
	return error;
}

int node_lookup(struct node *parent, const char *name, struct node_info *info)
{
	return locked(parent->tree, look_up(parent, name, info));
}
