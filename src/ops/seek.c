/*
 * Finding the holes of an open file. Any byte may be called data, but a hole must read as zeros
 * through this very handle. So wherever there is doubt, the file has no holes.
 */
#include <fcntl.h>
#include <unistd.h>

#include <larder/backing/holes.h>
#include <larder/ops/ops.h>
#include <larder/tree/internal/content.h>
#include <larder/tree/internal/handle.h>

#include "follow.h"

/* A handle that reads and writes may be mapped, with bytes in the kernel that we have not seen. */
static bool may_be_mapped_for_writing(const struct content *content)
{
	const struct handle *handle;

	list_for_each(handle, &content->handles, link)
		if (handle->writer.access == O_RDWR)
			return true;
	return false;
}

static bool is_at_rest(const struct content *content)
{
	const struct node *node = content->node;

	return content->mode == CONTENT_VERSION && !node_is_changing(node) &&
	       !may_be_mapped_for_writing(content);
}

/* A complete copy has the handle's own bytes, whatever became of the backing file. Blocks. */
static int64_t seek_in_copy(struct copy *copy, uint64_t offset, int whence)
{
	int fd = copy_open_file(copy);

	if (fd < 0)
		return fd;

	off_t found = lseek(fd, (off_t)offset, whence);
	int64_t result = found < 0 ? -errno : found;

	close(fd);
	return result;
}

/* Returns an offset, -ENXIO or -EINTR. Any other error means that there is no telling. Waits. */
static int64_t find(struct content *content, uint64_t offset, int whence)
{
	struct node *node = content->node;
	unsigned changes_begun = node->changes_begun;

	if (!is_at_rest(content) ||
	    !backing_hole_bytes(node->tree->backing, &node->record.attributes))
		return -ENODATA;

	int64_t found = copy_status(content->copy).complete
				? unlocked(node->tree, seek_in_copy(content->copy, offset, whence))
				: content_seek(content, offset, whence);

	if (found == -EINTR || (is_at_rest(content) && changes_begun == node->changes_begun))
		return found;
	return -ENODATA;
}

static int64_t seek(struct content *content, uint64_t offset, int whence)
{
	const struct stat *attributes = &content->node->record.attributes;
	int64_t found = -ENODATA;

	/* The kernel leaves it to us to notice that the file has grown. */
	if (follow_refresh(content->node, true) == -EINTR)
		return -EINTR;
	if (offset < (uint64_t)attributes->st_size)
		found = find(content, offset, whence);
	if (found == -EINTR)
		return found;
	if (offset >= (uint64_t)attributes->st_size || (found == -ENXIO && whence == SEEK_DATA))
		return -ENXIO;
	if (found >= (int64_t)offset && found < attributes->st_size)
		return found;
	return whence == SEEK_DATA ? (int64_t)offset : attributes->st_size;
}

int64_t handle_seek(struct handle *handle, uint64_t offset, int whence)
{
	if (whence != SEEK_DATA && whence != SEEK_HOLE)
		return -EINVAL;
	return locked(handle->content->node->tree, seek(handle->content, offset, whence));
}
