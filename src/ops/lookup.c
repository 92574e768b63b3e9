/* Looking a name up for the kernel. */
#include <larder/ops/ops.h>

#include <larder/tree/internal/alias.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/lookup.h>
#include <larder/tree/internal/relist.h>

#include "hits.h"

/* Waits. */
static void note_miss(struct node *parent, const char *text, const struct tree_client *client)
{
	const struct tree_observer *observer = &parent->tree->observer;

	if (observer->missed)
		observer->missed(observer->context, parent, text, client);
	if (observer->plan_lookup)
		relist_for_lookup(parent, observer->plan_lookup(observer->context, parent, client));
}

static int look_up(struct node *parent, const char *text, const struct tree_client *client,
		   struct node_info *info)
{
	const struct tree_observer *observer = &parent->tree->observer;
	struct node *node = NULL;
	char spelling[SPELLING_SIZE];
	int64_t life = 0;
	bool plain = parent->standing == NODE_CURRENT && !name_is_claimed(parent, text) &&
		     !alias_is_likely(parent, text);
	bool missed = plain && !lookup_if_fresh(parent, text, &node, &life);

	hit_tell_observer(parent->tree);
	if (missed && client)
		note_miss(parent, text, client);

	int error = node ? 0 : alias_find(parent, &text, spelling, &node, &life);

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
	if (!error && client && observer->looked_up)
		observer->looked_up(observer->context, parent, text, node, client, missed);
	node_put(node);
	return error;
}

int node_lookup(struct node *parent, const char *name, const struct tree_client *client,
		struct node_info *info)
{
	return locked(parent->tree, look_up(parent, name, client, info));
}
