/* Opening a file again in the name of the user who opened it. */
#include <larder/tree/internal/opener.h>

#include <fcntl.h>

#include <larder/tree/internal/content.h>

void opener_note(struct handle *handle)
{
	struct content *content = handle->content;

	assert_locked(&content->node->tree->lock);
	if (!backing_user()->uid)
		return;
	if (!handle->hit || handle->writer.access != O_RDONLY)
		backing_complete_user(content->node->tree->backing);
	handle->writer.opener = *backing_user();
	if (handle->writer.access != O_WRONLY || !content->reader.opener.uid)
		content->reader.opener = *backing_user();
}

struct backing_user opener_assume(const struct descriptor *descriptor)
{
	struct backing_user previous = *backing_user();

	assert_locked(&descriptor->content->node->tree->lock);
	if (descriptor->opener.uid && (descriptor->access != O_RDONLY || !previous.uid))
		backing_set_user(&descriptor->opener);
	return previous;
}
