#include <larder/tree/internal/saved.h>

#include <larder/backing/inherit.h>
#include <larder/tree/internal/pending.h>
#include <larder/writeback/revive.h>

static bool needs_record(const struct node *node)
{
	const struct content *content = node->content;

	if (!node->lookups || node == node->tree->root)
		return false;
	if (node->standing != NODE_CURRENT || node->lacks_word)
		return true;
	return content && (node->saved || content->reader.file || content->pending ||
			   content->switching || content->mode != CONTENT_VERSION ||
			   node->changes || node->edited || node->restamping);
}

static struct saved_node_state describe(const struct node *node)
{
	const struct content *content = node->content;
	struct saved_node_state state = {
		.attributes = node->record.attributes,
		.flags = node->record.flags,
		.entries = node->record.entries,
		.generation = node->record.generation,
		.standing = node->standing,
		.edited = node->edited,
		.restamping = node->restamping || node->changes,
	};

	if (!content)
		return state;
	state.has_content = true;
	state.mode = content->mode;
	state.edited |= content->edit_begun;
	if (content->pending) {
		state.pending_id = node->record.attributes.st_ino;
		state.pending_file_id = writeback_file_id(node->tree->writeback, content->pending);
	} else if (node->standing != NODE_CURRENT && !state.edited) {
		struct copy_status status = copy_status(content->copy);

		state.complete_serial = status.complete ? status.serial : 0;
	}
	return state;
}

static void store(struct saved_node *saved, const struct saved_node_state *state)
{
	saved->states[!saved->current] = *state;
	saved->current = !saved->current;
}

static void save_descriptor(const struct tree *tree, struct saved_descriptor *saved,
			    const struct backing_file *file)
{
	takeover_set_descriptor(tree->takeover, saved, file ? backing_file_number(file) : 0);
}

void saved_update(struct node *node)
{
	struct tree *tree = node->tree;

	assert_locked(&tree->lock);
	if (tree->restoring)
		return;
	if (!needs_record(node)) {
		if (node->saved)
			takeover_free_node(tree->takeover, node->saved);
		node->saved = NULL;
		return;
	}
	if (!node->saved && !(node->saved = takeover_new_node(tree->takeover))) {
		takeover_mount(tree->takeover)->incomplete = true;
		return;
	}

	const struct saved_node_state state = describe(node);

	store(node->saved, &state);
	save_descriptor(tree, &node->saved->reader,
			node->content ? node->content->reader.file : NULL);
	node->saved->lookups = node->lookups;
	node->saved->head.key = node->nodeid;
}

void saved_note_descriptor(struct descriptor *descriptor, const struct backing_file *file)
{
	struct node *node = descriptor->content->node;

	if (descriptor->saved)
		save_descriptor(node->tree, descriptor->saved, file);
	else if (file)
		saved_update(node);
	else if (node->saved && descriptor == &descriptor->content->reader)
		save_descriptor(node->tree, &node->saved->reader, NULL);
}

void saved_note_edit(struct node *node)
{
	saved_update(node);
	if (!node->saved)
		return;

	struct saved_node_state state = describe(node);

	state.becoming_pending = true;
	store(node->saved, &state);
}

void saved_note_sent(struct node *node, const struct stat *after)
{
	if (!node->saved || !after)
		return;

	struct saved_node_state state = describe(node);

	state.attributes = *after;
	store(node->saved, &state);
}
