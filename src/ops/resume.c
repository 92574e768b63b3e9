#include <larder/ops/resume.h>

#include <fcntl.h>

#include <larder/tree/internal/opener.h>

#include "listing.h"
#include "open.h"
#include "restore.h"

void handle_save_writer(struct handle *handle, struct saved_descriptor *saved)
{
	struct tree *tree = handle->content->node->tree;

	lock_acquire(&tree->lock);
	handle->writer.saved = saved;
	if (saved)
		saved_note_descriptor(&handle->writer, handle->writer.file);
	lock_release(&tree->lock);
}

static void restore_opener(struct handle *handle, const struct saved_handle *saved)
{
	backing_set_user(&(struct backing_user){
		.uid = saved->uid, .gid = saved->gid, .thread = (pid_t)saved->thread });
	opener_note(handle);
	backing_set_user(&(struct backing_user){ 0 });
}

/* The predecessor may have written without a flush, whose errors the client must still get. */
static void restore_writer(struct handle *handle, struct saved_handle *saved)
{
	struct content *content = handle->content;

	handle->writer.saved = &saved->writer;
	handle->writer.late_error = saved->writer.late_error;
	restore_descriptor(&handle->writer, &saved->writer);
	handle->writer.writes = handle->writer.file && content->node->edited;
	content->appended |= handle->writer.appends && content->node->edited;
}

static int resume_file(struct node *node, struct saved_handle *saved)
{
	struct content *content;
	int error = node_type(node) == S_IFREG ? content_get(node, &content) : -ESTALE;

	if (error)
		return error;

	struct handle *handle = handle_new(content, saved->flags);

	if (handle) {
		handle->hit = copy_status(content->copy).complete;
		restore_opener(handle, saved);
	}
	if (handle && handle->writer.access != O_RDONLY)
		restore_writer(handle, saved);
	if (handle && saved->backing_id && list_empty(&content->passthrough_link))
		list_append(&node->tree->passed_through, &content->passthrough_link);
	content_put(content);
	saved->object = (uintptr_t)handle;
	return handle ? 0 : -ENOMEM;
}

static int resume_directory(struct node *directory, struct saved_handle *saved)
{
	saved->object = (uintptr_t)listing_resume(directory, saved->caches_listing);
	return saved->object ? 0 : -ENOMEM;
}

static int resume_handle(struct tree *tree, struct saved_handle *saved)
{
	struct node *node = nodeid_load(tree, saved->nodeid);
	int error = 0;

	saved->object = 0;
	if (node)
		error = saved->is_directory ? resume_directory(node, saved)
					    : resume_file(node, saved);
	if (!saved->object)
		restore_drop_descriptor(tree, &saved->writer);
	node_put(node);
	return error == -ENOMEM ? error : 0;
}

int ops_resume(struct tree *tree)
{
	lock_acquire(&tree->lock);
	int error = restore_nodes(tree);

	for (struct saved_handle *saved = NULL;
	     !error && (saved = takeover_next_handle(tree->takeover, saved));)
		error = resume_handle(tree, saved);
	if (!error)
		restore_end(tree);
	lock_release(&tree->lock);
	return error;
}

void ops_freeze(struct tree *tree)
{
	struct node *node;

	lock_acquire(&tree->lock);
	list_for_each(node, &tree->all_nodes, all_link) {
		/* The successor would take the chunks that have been recorded for one version. */
		if (node->content && node->content->unconfirmed)
			node_mark(node, META_NODE_EXPIRED);
		else if (node->accesses_unsaved)
			node_save(node);
		nodeid_save_pages(node);
	}
}
