#include "restore.h"

#include <stdlib.h>

#include <larder/backing/inherit.h>
#include <larder/writeback/revive.h>

static const struct saved_node_state *state_of(const struct saved_node *saved)
{
	return &saved->states[saved->current];
}

/* A current node that the database has lost goes on as if its file had been changed. */
static struct node *restore_detached(struct tree *tree, const struct saved_node *saved)
{
	const struct saved_node_state *state = state_of(saved);
	const struct meta_node record = { .attributes = state->attributes,
					  .flags = state->flags,
					  .entries = state->entries,
					  .generation = state->generation };

	return nodeid_restore_detached(tree, saved->head.key, saved->lookups, &record,
				       state->standing == NODE_REMOVED ? NODE_REMOVED
								       : NODE_RETIRED);
}

static struct node *restore_current(struct tree *tree, const struct saved_node *saved)
{
	struct node *node;

	if (node_load(tree, nodeid_to_id(saved->head.key), &node) < 0)
		return restore_detached(tree, saved);
	if (!nodeid_restore_current(node, saved->head.key, saved->lookups)) {
		node_put(node);
		return restore_detached(tree, saved);
	}
	node->record.attributes = state_of(saved)->attributes;
	return node;
}

/* Returns the file that the overlay holds for the node, attached; or NULL. */
static struct writeback_inode *find_pending(struct node *node, const struct saved_node_state *state)
{
	struct writeback *writeback = node->tree->writeback;
	char *path = NULL;
	uint64_t id = state->pending_id;

	if (!writeback)
		return NULL;
	if (state->becoming_pending && node_path(node, &path) == 0)
		id = writeback_held_at(writeback, path);
	free(path);
	if (state->pending_id && writeback_holds(&state->attributes))
		return writeback_revive(writeback, &state->attributes, state->pending_file_id);
	return id ? writeback_attach(writeback, id) : NULL;
}

/* Returns the predecessor's file, or NULL. */
static struct backing_file *take_file(struct tree *tree, struct saved_descriptor *saved,
				      uint64_t size, const struct backing_user *opener)
{
	int fd = takeover_descriptor(tree->takeover, saved);
	struct backing_file *file = fd ? backing_file_adopt(tree->backing, fd, size, opener) : NULL;

	if (!file)
		takeover_set_descriptor(tree->takeover, saved, 0);
	return file;
}

void restore_drop_descriptor(struct tree *tree, struct saved_descriptor *saved)
{
	struct backing_file *file = take_file(tree, saved, 0, &(struct backing_user){ 0 });

	takeover_set_descriptor(tree->takeover, saved, 0);
	backing_file_put(file);
}

void restore_descriptor(struct descriptor *descriptor, struct saved_descriptor *saved)
{
	struct node *node = descriptor->content->node;

	if (descriptor->content->pending)
		restore_drop_descriptor(node->tree, saved);

	struct backing_file *file =
		take_file(node->tree, saved, node_size(node), &descriptor->opener);

	if (file)
		descriptor_adopt(descriptor, file);
}

static void restore_content(struct content *content, const struct saved_node_state *state)
{
	struct node *node = content->node;

	if (node->standing == NODE_RETIRED && list_empty(&content->retired_link))
		list_append(&node->tree->retired, &content->retired_link);
	restore_descriptor(&content->reader, &node->saved->reader);
	if (content->pending)
		return;
	node->edited = state->edited;
	node->restamping = state->restamping;
	if (node->edited || node->restamping)
		node->record.flags |= META_NODE_TOUCHED;
	if (node->edited)
		copy_begin_edits(content->copy);
	if (state->mode == CONTENT_LIVE)
		content_go_live(content);
	/* The kernel may have pages of chunks that were fetched, and have not been kept. */
	if (copy_status(content->copy).complete)
		content->mode = state->mode;
	else
		content->unconfirmed = true;
}

static int restore(struct tree *tree, struct saved_node *saved)
{
	const struct saved_node_state *state = state_of(saved);
	struct node *node = state->standing == NODE_CURRENT ? restore_current(tree, saved)
							    : restore_detached(tree, saved);
	struct content *content;

	if (!node)
		return -ENOMEM;
	node->saved = saved;
	node_put(node); /* the kernel's reference stays */
	if (!state->has_content)
		return 0;

	struct writeback_inode *pending = find_pending(node, state);

	if (pending)
		writeback_attributes(tree->writeback, pending, &node->record.attributes);

	int error = content_revive(node, state->complete_serial, pending, &content);

	if (!error)
		restore_content(content, state);
	return error == -ESTALE ? 0 : error;
}

/* A kill may leave two records of one nodeid, as it passes from one node to another. */
static void restore_all(struct tree *tree, bool current, int *error)
{
	for (struct saved_node *saved = NULL;
	     !*error && (saved = takeover_next_node(tree->takeover, saved));) {
		if ((state_of(saved)->standing == NODE_CURRENT) != current)
			continue;

		const struct node *twin = nodeid_find(tree, saved->head.key);

		if (twin && twin->saved) {
			restore_drop_descriptor(tree, &saved->reader);
			takeover_free_node(tree->takeover, saved);
		} else {
			*error = restore(tree, saved);
		}
	}
}

/* Nodes that are not current go first, since their ids' words may still have their nodeids. */
int restore_nodes(struct tree *tree)
{
	int error = 0;

	assert_locked(&tree->lock);
	tree->restoring = true;
	restore_all(tree, false, &error);
	restore_all(tree, true, &error);
	return error;
}

void restore_end(struct tree *tree)
{
	struct node *node;

	assert_locked(&tree->lock);
	tree->restoring = false;
	list_for_each(node, &tree->all_nodes, all_link) {
		bool held = node->saved && state_of(node->saved)->has_content && node->content;

		saved_update(node);
		if (held)
			content_put(node->content);
	}
}
