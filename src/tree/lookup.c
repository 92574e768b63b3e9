/* Finding out what a name leads to. */
#include <larder/tree/internal/lookup.h>

#include <string.h>

#include <larder/tree/internal/alias.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/observe.h>
#include <larder/tree/internal/path_ref.h>
#include <larder/tree/internal/pending.h>
#include <larder/tree/internal/relist.h>
#include <larder/tree/internal/version.h>

/* A listing cannot say whether a name is too long. */
static int recall_unrecorded(const struct node *parent, const char *text, int64_t *life)
{
	if (!parent->record.listed || strlen(text) > NAME_MAX)
		return -ENODATA;
	*life = fresh_listing_life(parent);
	return 0;
}

int lookup_recall(struct node *parent, const char *text, struct node **node, int64_t *life)
{
	assert_locked(&parent->tree->lock);

	struct meta_entry entry;
	int error = entry_get(parent, text, &entry);

	*node = NULL;
	*life = 0;
	if (error)
		return error == -ENOENT ? recall_unrecorded(parent, text, life) : error;
	if (entry.flags & META_ENTRY_UNSURE)
		return -ENODATA;
	if (entry.id)
		error = node_load(parent->tree, entry.id, node);
	if (!error)
		*life = fresh_name_life(parent, &entry, *node);
	return error;
}

int lookup_expose(struct node *parent, const char *text, struct node *node, struct node_info *info)
{
	assert_locked(&parent->tree->lock);

	int error = name_attach(parent, text, node);

	if (!error)
		error = nodeid_add_lookup(node);
	if (error)
		return error;
	fresh_describe(node, info);
	if (alias_allows_caching(parent, text, node))
		info->name_life = fresh_name_life(parent, &node_name(node)->entry, node);
	/* The kernel keeps a symlink's text until a lookup, so one must come with the recheck. */
	if (node_type(node) == S_IFLNK && node->record.needs_recheck)
		info->name_life =
			MIN(info->name_life, fresh_life(node->tree, node->record.needs_recheck));
	return 0;
}

static bool is_disputed_link(struct node *parent, const char *text, const struct stat *found)
{
	struct node *node;
	int64_t life;

	lookup_recall(parent, text, &node, &life);

	bool disputed = node && (node->record.flags & META_NODE_OWN_LINKS) &&
			S_ISREG(found->st_mode) && !version_is_current(node, found);

	node_put(node);
	return disputed;
}

/* `*overtaken` tells our own -EAGAIN from the backing mount's. */
static int ask(struct node *parent, const char *text, struct node **node, bool *overtaken)
{
	assert_locked(&parent->tree->lock);

	struct tree *tree = parent->tree;
	struct path_ref ref;
	struct stat found;
	int error = path_ref_take(&ref, parent, text);

	if (error)
		return error;

	struct stat_result answer = { .asked = tree_now(tree) };
	struct stat fresher;

	error = fresh_stat(tree, ref.path, false, &found);
	/* sshfs caches each link's attributes apart. */
	if (!error && is_disputed_link(parent, text, &found) &&
	    fresh_stat(tree, ref.path, true, &fresher) == 0)
		found = fresher;
	if (!error)
		answer.found = &found;
	if (!error || means_absent(error)) {
		error = observe_name(parent, text, &answer, node);
		*overtaken = error == -EAGAIN;
	}
	path_ref_release(&ref);
	return error;
}

int lookup_ask(struct node *parent, const char *text, struct node **node)
{
	bool overtaken;

	return ask(parent, text, node, &overtaken);
}

bool lookup_if_fresh(struct node *parent, const char *text, struct node **node, int64_t *life)
{
	if (lookup_recall(parent, text, node, life) == 0 && *life)
		return true;
	node_put(*node);
	*node = NULL;
	return false;
}

bool lookup_is_fresh(struct node *parent, const char *text)
{
	struct node *node;
	int64_t life;
	bool fresh = lookup_if_fresh(parent, text, &node, &life);

	node_put(node);
	return fresh;
}

static int recall_expired(struct node *parent, const char *text, struct node **node, int failure)
{
	int64_t life;

	if (!fresh_may_serve(parent->tree, failure) || lookup_recall(parent, text, node, &life) < 0)
		return failure;
	if (!*node || !((*node)->record.flags & META_NODE_TYPE_ONLY))
		return 0;
	node_put(*node);
	*node = NULL;
	return failure;
}

/* Sets `*overtaken` if a change of ours came in between. `*life` is only for an absent name. */
static int resolve_once(struct node *parent, const char *text, struct node **node, int64_t *life,
			bool *overtaken)
{
	struct tree *tree = parent->tree;

	if (parent->standing != NODE_CURRENT)
		return parent->standing == NODE_REMOVED ? -ENOENT : -ESTALE;

	bool claimed = name_is_claimed(parent, text);

	if (!(claimed && nodes_are_contended(tree)) && lookup_if_fresh(parent, text, node, life))
		return 0;
	if (claimed) {
		int error = tree_wait(tree, FOREVER);

		*overtaken = !error;
		return error;
	}
	if (fresh_is_offline(tree) && !pending_covers(parent, text) &&
	    recall_expired(parent, text, node, -EHOSTDOWN) == 0)
		return 0;
	if (relist_if_cheaper(parent) && lookup_if_fresh(parent, text, node, life))
		return 0;

	int64_t asked = tree_now(tree);
	int error = ask(parent, text, node, overtaken);

	if (error)
		return recall_expired(parent, text, node, error);
	*life = fresh_life(tree, asked);
	return 0;
}

int lookup_find(struct node *parent, const char *text, struct node **node, int64_t *life)
{
	for (;;) {
		bool overtaken = false;
		int error = resolve_once(parent, text, node, life, &overtaken);

		if (!overtaken)
			return error;
	}
}

int lookup_resolve(struct node *parent, const char *text, struct node **result)
{
	assert_locked(&parent->tree->lock);

	struct node *node = NULL;
	char spelling[SPELLING_SIZE];
	int64_t life;
	int error = alias_find(parent, &text, spelling, &node, &life);

	if (error)
		return error;
	error = node ? name_attach(parent, text, node) : -ENOENT;
	if (error)
		node_put(node);
	else
		*result = node;
	return error;
}
