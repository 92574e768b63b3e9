/* Nodes in RAM, and their records. */
#include <larder/tree/internal/node.h>

#include <stdlib.h>

#include <larder/tree/internal/backpointer.h>
#include <larder/tree/internal/content.h>
#include <larder/tree/internal/descriptor.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/saved.h>
#include <larder/tree/internal/state.h>

#define CONTENTION_MEMORY (10 * SECOND)

struct node *node_find(const struct tree *tree, uint64_t id)
{
	assert_locked(&tree->lock);

	struct table_link *link = table_find(&tree->nodes, id);

	return link ? container_of(link, struct node, link) : NULL;
}

struct node *node_get(struct node *node)
{
	assert_locked(&node->tree->lock);
	assert(node->references);
	node->references++;
	return node;
}

struct node *node_use(struct node *node)
{
	if (node_get(node)->references == 2 && node->in_hit_table)
		node->tree->hit_listener->used(node);
	return node;
}

struct node *node_new(struct tree *tree, uint64_t id, const struct meta_node *record)
{
	struct node *node = malloc(sizeof(*node));

	assert_locked(&tree->lock);
	if (!node)
		return NULL;
	*node = (struct node){ .tree = tree, .id = id, .references = 1, .record = *record };
	list_init(&node->names);
	list_init(&node->loaded_link);
	list_append(&tree->all_nodes, &node->all_link);
	table_insert(&tree->nodes, &node->link, id);
	return node;
}

int node_load(struct tree *tree, uint64_t id, struct node **node)
{
	struct meta_node record;

	assert_locked(&tree->lock);
	*node = node_find(tree, id);
	if (*node) {
		node_use(*node);
		return 0;
	}

	int error = meta_node_get(tree->meta, id, &record);

	if (error)
		return error;

	int64_t now = tree_now(tree);

	if (record.checked <= meta_trusted_since(tree->meta) || record.checked > now) {
		record.checked = MIN(record.checked, now);
		record.flags = (record.flags | META_NODE_EXPIRED) & ~META_NODE_XATTRS_CURRENT;
	}
	*node = node_new(tree, id, &record);
	if (!*node)
		return -ENOMEM;
	nodeid_reload(*node);
	if ((*node)->lookups && tree->hit_listener)
		tree->hit_listener->used(*node);
	return 0;
}

void node_save(struct node *node)
{
	assert_locked(&node->tree->lock);
	node->accesses_unsaved = false;
	saved_update(node);
	if (node->standing == NODE_CURRENT)
		meta_node_put(node->tree->meta, node->id, &node->record);
}

void node_mark(struct node *node, enum meta_node_flag flag)
{
	assert_locked(&node->tree->lock);
	node->record.flags |= flag;
	node_save(node);
}

struct name *node_name(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return list_empty(&node->names) ? NULL : list_first(&node->names, struct name, node_link);
}

static void drop_names(struct node *node)
{
	while (node_name(node))
		node_put(name_free(node_name(node)));
}

void node_detach(struct node *node, enum standing standing)
{
	assert_locked(&node->tree->lock);
	if (node->standing != NODE_CURRENT)
		return;
	if (node->in_hit_table)
		node->tree->hit_listener->gone(node->tree, node->id);
	node->standing = standing;
	table_remove(&node->tree->nodes, &node->link);
	nodeid_note_detached(node);
	drop_names(node);
	if (node_type(node) == S_IFREG)
		copy_drop(node->tree->store, node->id);
}

static void erase(struct node *node, enum standing standing)
{
	pin_forget(node->tree->store, node->id);
	if (node_type(node) == S_IFDIR)
		reclaimer_purge(node->tree, node->id);
	node_detach(node, standing);
	/* Until the node is saved as detached, a successor needs its record. */
	meta_node_delete(node->tree->meta, node->id, &node->record);
}

int node_refuse(struct node *node)
{
	assert_locked(&node->tree->lock);
	if (node->standing == NODE_REMOVED)
		node->tree->overtaken = tree_now(node->tree);
	return -ESTALE;
}

bool nodes_are_contended(const struct tree *tree)
{
	assert_locked(&tree->lock);
	return tree->overtaken && tree_now(tree) - tree->overtaken < CONTENTION_MEMORY;
}

bool node_was_just_closed(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->tree->remote && node->closed &&
	       tree_now(node->tree) - node->closed <= SERVER_CLOSE_DELAY;
}

void node_keep_open(struct node *node)
{
	struct content *content;

	assert_locked(&node->tree->lock);
	if (node->keep_open || !node->lookups || node_type(node) != S_IFREG ||
	    content_get(node, &content) < 0)
		return;
	node->keep_open = true;
	content->holds++;
	descriptor_use(&content->reader, NULL);
	content_put(content);
}

void node_end_keep_open(struct node *node)
{
	assert_locked(&node->tree->lock);
	if (!node->keep_open)
		return;
	node->keep_open = false;
	content_put(node->content);
}

void node_lose_entry(struct node *node, bool by_us)
{
	struct meta_node *record = &node->record;

	assert_locked(&node->tree->lock);
	if (record->entries)
		record->entries--;
	if (by_us && node_type(node) != S_IFDIR && record->attributes.st_nlink)
		record->attributes.st_nlink--;

	/* A name that has not been looked up yet must lead to this very node while it is open. */
	bool has_other_links = by_us && node_is_open(node) && record->attributes.st_nlink;

	node->tree->nameless += has_other_links && !node->nameless;
	node->nameless |= has_other_links;
	if (record->entries)
		backpointer_relink(node);
	if (record->entries || has_other_links)
		node_save(node);
	else
		erase(node, by_us ? NODE_REMOVED : NODE_RETIRED);
}

/* Returns a parent whose reference is still to be put: a deep tree must not recurse. */
static struct node *node_free(struct node *node)
{
	struct node *parent = NULL;

	assert(!node->content && !node->lookups && !node->path_refs && !node->changes);
	while (node_name(node)) {
		node_put(parent);
		parent = name_free(node_name(node));
	}
	if (node->standing == NODE_CURRENT && !node->record.entries)
		erase(node, NODE_REMOVED);
	if (node->accesses_unsaved)
		node_save(node);
	if (node->standing == NODE_CURRENT)
		table_remove(&node->tree->nodes, &node->link);
	node->tree->nameless -= node->nameless;
	list_remove(&node->all_link);
	free(node);
	return parent;
}

void node_put(struct node *node)
{
	while (node) {
		assert_locked(&node->tree->lock);
		assert(node->references);
		if (--node->references == 1 && node->in_hit_table && node->lookups)
			node->tree->hit_listener->unused(node);
		node = node->references ? NULL : node_free(node);
	}
}

void nodes_free_all(struct tree *tree)
{
	struct node *node;
	struct node *next;

	assert_locked(&tree->lock);
	list_for_each(node, &tree->all_nodes, all_link) {
		if (node->accesses_unsaved)
			node_save(node);
		while (node_name(node))
			name_free(node_name(node));
	}
	list_for_each_safe(node, next, &tree->all_nodes, all_link)
		free(node);
}

bool tree_id_is_gone(struct tree *tree, uint64_t id)
{
	struct meta_node record;

	assert_locked(&tree->lock);
	return !node_find(tree, id) && meta_node_get(tree->meta, id, &record) == -ENOENT;
}
