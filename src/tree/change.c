/* The steps around our own changes to a node; change.h gives their order. */
#include <larder/tree/internal/change.h>

#include <fcntl.h>

#include <larder/tree/internal/content.h>
#include <larder/tree/internal/descriptor.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/handle.h>
#include <larder/tree/internal/observe.h>
#include <larder/tree/internal/path_ref.h>
#include <larder/tree/internal/saved.h>
#include <larder/tree/internal/tier_source.h>
#include <larder/tree/internal/version.h>

int op_target_take(struct op_target *op, struct node *node, struct handle *handle)
{
	assert_locked(&node->tree->lock);

	struct descriptor *descriptor = descriptor_best(node);

	*op = (struct op_target){ 0 };
	if (handle && handle->writer.access != O_RDONLY)
		return descriptor_use(&handle->writer, &op->target.file);
	if (descriptor && (descriptor->access != O_RDONLY || !node_name(node)))
		return descriptor_use(descriptor, &op->target.file);

	int error = path_ref_take(&op->ref, node, NULL);

	op->route.path = op->ref.path;
	if (!error && node->tree->writeback)
		error = unlocked(node->tree, writeback_route_take(node->tree->writeback,
								  op->ref.path, &op->route));
	if (error)
		path_ref_release(&op->ref);
	op->target.path = op->route.path;
	return error;
}

void op_target_release(struct op_target *op)
{
	backing_file_put(op->target.file);
	writeback_route_release(&op->route);
	path_ref_release(&op->ref);
}

static bool has_bytes_at_stake(const struct node *node)
{
	return node_type(node) == S_IFREG &&
	       (node->content || copy_exists(node->tree->store, node->id));
}

static bool is_being_written(const struct node *node)
{
	const struct descriptor *descriptor = descriptor_best(node);

	return descriptor && descriptor->access != O_RDONLY;
}

int change_check(struct node *node)
{
	assert_locked(&node->tree->lock);
	if (!node->tree->remote || node->edited)
		return fresh_revalidate(node);

	int error = fresh_revalidate_by_opening(node);

	/* A file that cannot be opened cannot be revalidated, so its cached bytes must go. */
	if (error != -EACCES && error != -EPERM)
		return error;
	change_distrust(node);
	return 0;
}

/*
 * Revalidates a node with several names. The client may have come by one link, and the link that we
 * would use may have been replaced.
 */
static int check_links(struct node *node)
{
	int error = 0;

	while (node->names.next != node->names.prev) {
		unsigned entries = node->record.entries;

		error = fresh_revalidate(node);
		if (node->record.entries >= entries)
			break;
		error = 0;
	}
	return error;
}

/*
 * An outside change that moved the size or the mtime still shows after a change of metadata, and
 * where times are coarse the ctime adds nothing to those.
 */
int change_prepare(struct node *node, enum change kind)
{
	assert_locked(&node->tree->lock);
	if (node->tree->read_only)
		return -EROFS;
	if (is_being_written(node) && (node->edited || fresh_attributes_life(node)))
		return 0;

	int error = check_links(node);

	if (!error && node_name(node) && has_bytes_at_stake(node)) {
		if (kind == CHANGE_CONTENT)
			error = change_check(node);
		else if (!version_is_coarse(node))
			error = fresh_revalidate(node);
	}
	if (!error && node->standing == NODE_RETIRED && !descriptor_best(node))
		return -ESTALE;
	return error;
}

void change_begin(struct node *node)
{
	assert_locked(&node->tree->lock);
	node->changes++;
	node->changes_begun++;
	saved_update(node);
}

/* The sync is rare, because only mounts with coarse times have racy mtimes. */
void change_sync_if_racy(struct node *node)
{
	struct tree *tree = node->tree;

	assert_locked(&node->tree->lock);
	if (!version_is_racy(node))
		return;
	lock_release(&tree->lock);
	meta_sync(tree->meta);
	lock_acquire(&tree->lock);
}

void change_begin_edit(struct content *content)
{
	assert_locked(&content->node->tree->lock);
	content->edit_begun = true;
	change_begin(content->node);
	if (copy_begin_edits(content->copy))
		change_sync_if_racy(content->node);
}

static void touch(struct node *node)
{
	node->record.checked = tree_now(node->tree);
	if (!(node->record.flags & META_NODE_TOUCHED) || !node->edited)
		node_mark(node, META_NODE_TOUCHED);
}

void change_forget_xattrs(struct node *node)
{
	assert_locked(&node->tree->lock);
	node->xattr_changes++;
	node->record.flags &= ~META_NODE_XATTRS_CURRENT;
	node_save(node);
}

void change_distrust(struct node *node)
{
	assert_locked(&node->tree->lock);
	tier_source_note_change(node);
	if (node->content) {
		copy_begin_edits(node->content->copy);
		copy_discard(node->content->copy, node->record.attributes.st_size, true);
	} else if (node->standing == NODE_CURRENT) {
		copy_drop(node->tree->store, node->id);
	}
	node->edited = true;
	node->record.checked = tree_now(node->tree);
	node_mark(node, META_NODE_TOUCHED);
	tree_invalidate_node(node);
}

/* What is done through a handle from before an outside change may show in the file as it is now. */
static void distrust_successor(const struct node *stale)
{
	struct node *node;

	if (node_load(stale->tree, stale->id, &node) < 0)
		return;
	if (version_is_of_other_inode(node, &stale->record.attributes)) {
		/* The file was replaced, so the old handle cannot affect the new one. */
	} else if (node_is_open(node)) {
		change_distrust(node);
	} else {
		node->record.checked = tree_now(node->tree);
		observe_retire(node, NULL);
	}
	node_put(node);
}

static void undo_edit(struct node *node)
{
	struct version version = version_of(node->tree, &node->record.attributes);

	if (node->content && !node->changes && !node->edited)
		copy_set_version(node->content->copy, &version, true);
}

static void note_change(struct node *node, enum change kind, ssize_t result)
{
	touch(node);
	node->shown.mode = 0;
	if (kind == CHANGE_CONTENT)
		node->edited = true;
	else
		node->restamping = true;
	if (kind == CHANGE_CONTENT && node_type(node) == S_IFREG)
		tier_source_note_change(node);
	if (kind == CHANGE_CONTENT && outcome_is_unknown(result))
		change_distrust(node);
	if (node->standing == NODE_RETIRED && node_type(node) == S_IFREG)
		distrust_successor(node);
}

void change_end(struct node *node, enum change kind, ssize_t result)
{
	assert_locked(&node->tree->lock);
	assert(node->changes);
	node->changes--;
	if (nothing_happened(result))
		undo_edit(node);
	else
		note_change(node, kind, result);
	if (node->content && !node->changes)
		node->content->edit_begun = false;
	saved_update(node);
}

/* If the version stayed unknown, whatever version turned up next would pass for ours. */
void change_settle(struct node *node)
{
	assert_locked(&node->tree->lock);
	if (fresh_revalidate(node) < 0 && node->edited)
		change_distrust(node);
}

void change_settle_if_needed(struct node *node)
{
	if (node && node->standing == NODE_CURRENT && (node->edited || node->restamping) &&
	    has_bytes_at_stake(node))
		change_settle(node);
}
