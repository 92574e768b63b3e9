/*
 * What surrounds each of our own changes to a node, so that the new version is taken for ours and
 * the copy is kept. While one is under way, what the backing mount says of the node is ignored.
 */
#include "private.h"

#include <fcntl.h>

int aim_take(struct aim *aim, struct node *node, struct handle *handle)
{
	struct descriptor *descriptor = descriptor_best(node);

	*aim = (struct aim){ 0 };
	if (handle && handle->writer.access != O_RDONLY)
		return descriptor_use(&handle->writer, &aim->target.file);
	if (descriptor && (descriptor->access != O_RDONLY || !node_name(node)))
		return descriptor_use(descriptor, &aim->target.file);

	int error = place_take(&aim->place, node, NULL);

	aim->target.path = aim->place.path;
	return error;
}

void aim_release(struct aim *aim)
{
	backing_file_put(aim->target.file);
	place_release(&aim->place);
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
	if (!node->tree->remote || node->edited)
		return fresh_check(node);

	int error = fresh_check_by_opening(node);

	/* If it cannot be read, its bytes cannot be vouched for. */
	if (error != -EACCES && error != -EPERM)
		return error;
	change_distrust(node);
	return 0;
}

/* The client may have come by another link, and the one that we would use may have been replaced.
 */
static int check_links(struct node *node)
{
	int error = 0;

	while (node->names.next != node->names.prev) {
		unsigned entries = node->record.entries;

		error = fresh_check(node);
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
	if (node->tree->read_only)
		return -EROFS;
	if (is_being_written(node) && (node->edited || fresh_attributes_life(node)))
		return 0;

	int error = check_links(node);

	if (!error && node_name(node) && has_bytes_at_stake(node)) {
		if (kind == CHANGE_CONTENT)
			error = change_check(node);
		else if (!version_is_coarse(node))
			error = fresh_check(node);
	}
	if (!error && node->standing == NODE_STALE && !descriptor_best(node))
		return -ESTALE;
	return error;
}

void change_begin(struct node *node)
{
	node->changes++;
	node->changes_begun++;
}

/* A power cut could bring back a record that the file's new version would seem to match. */
void change_sync_if_unripe(struct node *node)
{
	struct tree *tree = node->tree;

	if (!version_is_unripe(node))
		return;
	lock_release(&tree->lock);
	meta_sync(tree->meta);
	lock_acquire(&tree->lock);
}

void change_begin_edit(struct content *content)
{
	change_begin(content->node);
	if (copy_begin_edits(content->copy))
		change_sync_if_unripe(content->node);
}

static void touch(struct node *node)
{
	node->record.checked = tree_now(node->tree);
	if (!(node->record.flags & META_NODE_TOUCHED) || !node->edited)
		node_mark(node, META_NODE_TOUCHED);
}

void change_forget_xattrs(struct node *node)
{
	node->xattr_changes++;
	node->record.flags &= ~META_NODE_XATTRS_CURRENT;
	node_save(node);
}

void change_distrust(struct node *node)
{
	share_note_own_doing(node);
	if (node->content) {
		copy_begin_edits(node->content->copy);
		copy_discard(node->content->copy, node->record.attributes.st_size, true);
	} else if (node->standing == NODE_CURRENT) {
		copy_drop(node->tree->store, node->id);
	}
	node->edited = true;
	node->record.checked = tree_now(node->tree);
	node_mark(node, META_NODE_TOUCHED);
	tree_tell_node_changed(node);
}

/* What is done through a handle from before an outside change may show in the file as it is now. */
static void distrust_successor(const struct node *stale)
{
	struct node *node;

	if (node_load(stale->tree, stale->id, &node) < 0)
		return;
	if (version_is_of_other_inode(node, &stale->record.attributes)) {
		/* It was replaced, so the two have nothing to do with each other. */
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

void change_end(struct node *node, enum change kind, ssize_t result)
{
	node->changes--;
	if (nothing_happened(result)) {
		undo_edit(node);
		return;
	}
	touch(node);
	if (kind == CHANGE_CONTENT)
		node->edited = true;
	else
		node->restamping = true;
	if (kind == CHANGE_CONTENT && node_type(node) == S_IFREG)
		share_note_own_doing(node);
	if (kind == CHANGE_CONTENT && outcome_is_unknown(result))
		change_distrust(node);
	if (node->standing == NODE_STALE && node_type(node) == S_IFREG)
		distrust_successor(node);
}

/* If it is left open, whatever version turns up next would pass for ours. */
void change_settle(struct node *node)
{
	if (fresh_check(node) < 0 && node->edited)
		change_distrust(node);
}

void change_settle_if_needed(struct node *node)
{
	if (node && node->standing == NODE_CURRENT && (node->edited || node->restamping) &&
	    has_bytes_at_stake(node))
		change_settle(node);
}
