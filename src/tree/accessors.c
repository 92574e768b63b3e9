/* The accessors of locked.h, through which other modules read a tree and its nodes. */
#include <larder/tree/internal/state.h>

#include <larder/tree/internal/content.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/version.h>

struct lock *tree_lock(struct tree *tree)
{
	return &tree->lock;
}

struct node *tree_root(const struct tree *tree)
{
	return tree->root;
}

struct tree *node_tree(const struct node *node)
{
	return node->tree;
}

uint64_t node_id(const struct node *node)
{
	return node->id;
}

mode_t node_type(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->record.attributes.st_mode & S_IFMT;
}

uint64_t node_size(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->record.attributes.st_size;
}

bool node_has_flag(const struct node *node, unsigned flags)
{
	assert_locked(&node->tree->lock);
	return node->record.flags & flags;
}

uint64_t node_access_count(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->record.accesses;
}

struct node *node_parent(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node_name(node) ? node_name(node)->parent : NULL;
}

const char *node_basename(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node_name(node) ? node_name(node)->text : NULL;
}

bool node_is_current(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->standing == NODE_CURRENT;
}

bool node_is_removed(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->standing == NODE_REMOVED;
}

bool node_is_known_to_kernel(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->lookups;
}

bool node_has_content(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->content;
}

bool node_is_open(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->content && !list_empty(&node->content->handles);
}

bool node_is_changing(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->changes || node->edited;
}

bool node_has_writer(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->changes || (node->edited && node_is_open(node));
}

bool node_was_listed(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->record.listed;
}

bool node_is_being_listed(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->listing;
}

uint32_t node_child_count(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->record.children;
}

struct scan_counts *node_scan_counts(struct node *node)
{
	assert_locked(&node->tree->lock);
	return &node->scan_counts;
}

enum copy_state node_copy_state(const struct node *node)
{
	struct version version = version_of(node->tree, &node->record.attributes);

	assert_locked(&node->tree->lock);
	if (node->standing != NODE_CURRENT)
		return COPY_ABSENT;
	if (node_has_unsent_bytes(node))
		return COPY_COMPLETE;
	return copy_state_of(node->tree->store, node->id, &version);
}
