/* Writing through: first to the backing mount, and what that accepts to the copy. */
#include "write.h"

#include <fcntl.h>

#include <larder/ops/ops.h>
#include <larder/tree/internal/change.h>
#include <larder/tree/internal/content.h>
#include <larder/tree/internal/descriptor.h>
#include <larder/tree/internal/fresh.h>

#include "defer.h"
#include "open.h"

/* A flush on SMB also flushes at most this many of the file's other writers. */
#define MAX_OTHER_WRITERS 8

/* How long a change waits for the release that ends an earlier upload. */
#define UPLOAD_PATIENCE SECOND

#define ZEROING (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)

struct node *handle_node(const struct handle *handle)
{
	return handle->content->node;
}

bool node_is_open_for_writing(struct node *node)
{
	return locked(node->tree, node->content && content_has_handle(node->content, O_WRONLY));
}

static int begin(struct handle *handle, struct backing_file **file)
{
	struct node *node = handle->content->node;

	if (handle->writer.access == O_RDONLY)
		return -EBADF;
	handle->flushed = false;
	/* If the file's new name cannot be sent, the write still finds it under the old one. */
	if (!node->edited && pending_settle(node, NULL, false) == -EINTR)
		return -EINTR;
	/* The file may have been open for long, and our write would cover up a change since. */
	if (!node->edited && !node->changes && !fresh_attributes_life(node) && node_name(node) &&
	    change_check(node) == -EINTR)
		return -EINTR;
	if (!handle->writer.file)
		descriptors_trim(node->tree, true);

	int error = descriptor_use(&handle->writer, file);

	if (error)
		return error;
	if (node->standing == NODE_RETIRED)
		backing_file_detach(*file);
	change_begin_edit(handle->content);
	return 0;
}

/* After an error some of the bytes may have landed, and the error may be about earlier writes. */
static void end(struct handle *handle, struct backing_file *file, ssize_t result)
{
	struct node *node = handle->content->node;

	if (!nothing_happened(result)) {
		handle->writer.writes++;
		handle->content->last_write = clock_wall();
	}
	change_end(node, CHANGE_CONTENT, result);
	if (result < 0 && !nothing_happened(result))
		change_distrust(node);
	backing_file_put(file);
}

static void grow_to(struct node *node, uint64_t size)
{
	struct stat *attributes = &node->record.attributes;

	attributes->st_size = MAX(attributes->st_size, (off_t)size);
}

/*
 * Where the copy gets an append. The kernel put the bytes in its pages at the size that it had. If
 * the backing file is longer still, the next revalidation finds that out and discards the copy.
 */
static uint64_t append_offset(struct node *node, uint64_t offset)
{
	uint64_t size = node->record.attributes.st_size;

	node->content->appended = true;
	if (offset != size) {
		node->content->pages_serial = 0;
		tree_invalidate_node(node);
	}
	return size;
}

static ssize_t write_through(struct handle *handle, const void *bytes, size_t count,
			     uint64_t offset, bool append)
{
	struct node *node = handle->content->node;
	struct backing_file *file;
	int error = begin(handle, &file);

	if (error)
		return error;
	if (append)
		offset = append_offset(node, offset);

	lock_release(&node->tree->lock);
	ssize_t written = backing_write(file, bytes, count, offset, append);

	if (written > 0)
		copy_write(handle->content->copy, bytes, written, offset);
	lock_acquire(&node->tree->lock);

	if (written > 0)
		grow_to(node, offset + written);
	end(handle, file, written);
	return written;
}

ssize_t handle_write(struct handle *handle, const void *bytes, size_t count, uint64_t offset,
		     bool append)
{
	struct node *node = handle->content->node;

	lock_acquire(&node->tree->lock);
	ssize_t result = defer_write(handle, bytes, count, offset, append);

	if (result == WRITEBACK_THROUGH)
		result = going_through(node, write_through(handle, bytes, count, offset, append));
	lock_release(&node->tree->lock);
	return result;
}

static int allocate(struct handle *handle, int mode, uint64_t offset, uint64_t count)
{
	struct node *node = handle->content->node;
	struct copy *copy = handle->content->copy;
	struct backing_file *file;
	int error = begin(handle, &file);

	if (error)
		return error;

	bool grows = !(mode & FALLOC_FL_KEEP_SIZE) &&
		     offset + count > (uint64_t)node->record.attributes.st_size;

	lock_release(&node->tree->lock);
	error = backing_fallocate(file, mode, offset, count);
	if (!error && (mode & ZEROING))
		copy_zero(copy, offset, count);
	if (!error && grows)
		copy_resize(copy, offset + count);
	lock_acquire(&node->tree->lock);

	if (!error && grows)
		grow_to(node, offset + count);
	end(handle, file, error);
	return error;
}

int handle_fallocate(struct handle *handle, int mode, uint64_t offset, uint64_t count)
{
	struct node *node = handle->content->node;

	if (mode & ~(ZEROING | FALLOC_FL_KEEP_SIZE))
		return -EOPNOTSUPP;
	lock_acquire(&node->tree->lock);
	int error = defer_fallocate(handle, mode, offset, count);

	if (error == WRITEBACK_THROUGH)
		error = going_through(node, allocate(handle, mode, offset, count));
	lock_release(&node->tree->lock);
	return error;
}

/*
 * The SMB client sends a file's writes through any of its handles, and the server sets the last
 * mtime when that one is closed. So the file's other writers are flushed too. Waits.
 */
static void flush_other_writers(struct descriptor *writer)
{
	struct content *content = writer->content;
	struct backing_file *files[MAX_OTHER_WRITERS];
	size_t count = 0;
	struct handle *handle;

	list_for_each(handle, &content->handles, link) {
		struct descriptor *other = &handle->writer;

		if (other != writer && other->file && other->writes == other->flushed_writes &&
		    count < MAX_OTHER_WRITERS)
			files[count++] = backing_file_get(other->file);
	}
	for (size_t i = 0; i < count; i++) {
		if (unlocked(content->node->tree, backing_flush(files[i])) < 0)
			change_distrust(content->node);
		backing_file_put(files[i]);
	}
}

/*
 * On SMB the flush itself moves the mtime, which must not be taken for someone else's write. So an
 * idle writer looks for such a write beforehand.
 */
static int flush_writes(struct descriptor *writer)
{
	struct content *content = writer->content;
	struct node *node = content->node;

	if (!backing_stamps_at_flush(node->tree->backing) || !writer->file ||
	    writer->writes == writer->flushed_writes)
		return descriptor_flush(writer);
	if (content->last_write && clock_wall() - content->last_write >= IDLE_WRITER)
		fresh_revalidate(node);
	change_begin(node);

	int error = descriptor_flush(writer);

	if (!error)
		flush_other_writers(writer);
	content->last_write = 0;
	change_end(node, CHANGE_CONTENT, 0);
	return error;
}

int write_flush(struct handle *handle)
{
	struct descriptor *writer = &handle->writer;
	struct node *node = handle->content->node;

	assert_locked(&handle->content->node->tree->lock);
	while (writer->busy)
		lock_wait(&node->tree->changed, &node->tree->lock);

	int error = flush_writes(writer);

	if (error != -EINTR && node->edited && !descriptors_are_unflushed(node))
		change_settle(node);
	return error ?: descriptor_swap_error(writer, 0);
}

int handle_flush(struct handle *handle)
{
	if (handle->writer.access == O_RDONLY)
		return 0;

	struct tree *tree = handle->content->node->tree;

	lock_acquire(&tree->lock);
	int error = write_flush(handle);

	handle->flushed = true;
	lock_release(&tree->lock);
	return error;
}

static struct handle *find_flushed_writer(const struct node *node)
{
	struct handle *handle;

	if (!node->content)
		return NULL;
	list_for_each(handle, &node->content->handles, link)
		if (handle->flushed && handle->writer.file)
			return handle;
	return NULL;
}

void write_await_uploads(struct node *node)
{
	struct handle *handle;

	assert_locked(&node->tree->lock);
	if (!backing_reads_in_order(node->tree->backing))
		return;

	int64_t deadline = clock_monotonic() + UPLOAD_PATIENCE;

	while (find_flushed_writer(node) && tree_wait(node->tree, deadline) == 0)
		continue;
	/* Whoever is left closed only a duplicate, and is not waited for again. */
	while (clock_monotonic() >= deadline && (handle = find_flushed_writer(node)))
		handle->flushed = false;
}

static int sync_node(struct node *node, struct handle *handle, bool data_only)
{
	struct tree *tree = node->tree;
	struct op_target op;

	if (tree->read_only)
		return 0;

	int error = defer_sync(node, handle);

	if (error != WRITEBACK_THROUGH)
		return error;
	error = op_target_take(&op, node, handle);
	/* A directory that has not been sent is durable in the journal. */
	if (error)
		return error == -ENODATA ? 0 : error;
	error = unlocked(tree, backing_sync(tree->backing, &op.target, data_only));
	op_target_release(&op);
	if (error == -EINVAL || error == -ENOSYS || error == -EOPNOTSUPP)
		return handle && handle->writer.access != O_RDONLY ? write_flush(handle) : 0;
	if (error && !nothing_happened(error) && handle && handle->writer.writes)
		change_distrust(node);
	if (!error && handle)
		error = descriptor_swap_error(&handle->writer, 0);
	return error;
}

int node_sync(struct node *node, struct handle *handle, bool data_only)
{
	return locked(node->tree, sync_node(node, handle, data_only));
}
