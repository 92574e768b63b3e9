/*
 * While a file is open, the SMB client answers for its name from the open handle, even after the
 * server has put another file there. On the bare mount a second open then fails, which makes
 * `tail -F` close the old file and find the new one. Through larder that open is a hit.
 */
#include "hidden_name.h"

/* A complete copy can serve its handles without the descriptor. */
static bool has_spare_reader(struct content *content)
{
	return content && content->reader.file && !content->reader.busy && !content->following &&
	       content->mode != CONTENT_LIVE && copy_status(content->copy).complete;
}

/* Looks at the node's content, and at those of its earlier versions. */
static struct content *find_spare_reader(const struct node *node)
{
	struct content *content;

	list_for_each(content, &node->tree->retired, retired_link)
		if (content->node->id == node->id && has_spare_reader(content))
			return content;
	return has_spare_reader(node->content) ? node->content : NULL;
}

void hidden_name_reveal(struct node *node)
{
	struct tree *tree = node->tree;

	assert_locked(&tree->lock);

	struct content *content =
		backing_may_hide_names(tree->backing) ? find_spare_reader(node) : NULL;

	if (!content)
		return;

	struct backing_file *file = backing_file_get(content->reader.file);
	bool hidden = unlocked(tree, backing_file_hides_name(file));

	backing_file_put(file);
	while (hidden && (content = find_spare_reader(node)))
		descriptor_close(&content->reader);
}
