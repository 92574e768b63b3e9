/* Looking a name up for the kernel. */
#include <larder/ops/ops.h>

#include <larder/tree/internal/alias.h>
#include <larder/tree/internal/lookup.h>

static int look_up(struct node *parent, const char *text, struct node_info *info)
{
	struct node *node = NULL;
	char spelling[SPELLING_SIZE];
	int64_t life = 0;
	int error = alias_find(parent, &text, spelling, &node, &life);

	if (error)
		return error;
	*info = (struct node_info){ 0 };
	if (node)
		error = lookup_expose(parent, text, node, info);
	else if (alias_allows_caching(parent, text, NULL))
		info->name_life = life;
	info->is_alias = text == spelling;
	if (info->is_alias)
		info->name_life = 0;
	node_put(node);
	return error;
}

int node_lookup(struct node *parent, const char *name, struct node_info *info)
{
	return locked(parent->tree, look_up(parent, name, info));
}
