/* Deciding whether a change to a file can be deferred, and handing it to the overlay. */
#include "defer.h"

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include <larder/tree/internal/change.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/path_ref.h>
#include <larder/tree/internal/saved.h>

/*
 * An edit begins with a local copy of the file. While the backing mount is up, that is not worth it
 * for more than this many bytes: before a write, and before a link or a new mtime.
 */
#define MAX_SEED	   (64 * MIB)
#define MAX_SEED_UNWRITTEN MIB

int defer_check_open(const struct node *node, int flags)
{
	int access = flags & O_ACCMODE;
	mode_t needed = (access == O_WRONLY ? 0 : S_IRUSR) | (access == O_RDONLY ? 0 : S_IWUSR);

	/* The kernel has judged for root's users, and for anyone on a local filesystem. */
	if (geteuid() == 0 || !node->tree->remote)
		return 0;
	return (node->record.attributes.st_mode & needed) == needed ? 0 : -EACCES;
}

/* Making a file of the backing mount pending */

struct edit {
	uint64_t size; /* to cut the file to, or UINT64_MAX */
	uint64_t max_seed;
};

static bool is_editable(const struct content *content)
{
	const struct node *node = content->node;

	return defer_knows_version(node) && !node->changes && content->mode == CONTENT_VERSION &&
	       node->record.entries == 1 && node->record.attributes.st_nlink <= 1 &&
	       defer_applies(node, NULL);
}

static ssize_t read_copy(void *copy, void *buffer, size_t count, uint64_t offset)
{
	return copy_read(copy, buffer, count, offset);
}

/* Without the lock. */
static int store_seed(struct content *content, struct writeback_seed *seed)
{
	struct tree *tree = content->node->tree;

	backing_complete_user(tree->backing);
	if (seed->size)
		copy_prepare(content->copy);
	if (seed->size && !copy_status(content->copy).complete)
		return WRITEBACK_THROUGH;
	return writeback_seed_store(tree->writeback, seed);
}

static int seed_and_edit(struct content *content, struct writeback_seed *seed, bool truncates)
{
	struct node *node = content->node;
	struct tree *tree = node->tree;
	unsigned changes_begun = node->changes_begun;
	uint64_t serial = copy_status(content->copy).serial, digest = defer_digest(node);
	struct writeback_name name = { 0 };
	struct writeback_inode *inode = NULL;
	int error = unlocked(tree, store_seed(content, seed));

	if (error)
		return error;
	if (path_ref_await_both(node, node) < 0 || !is_editable(content) ||
	    (seed->size && serial != copy_status(content->copy).serial) ||
	    (changes_begun != node->changes_begun && node->edited) ||
	    pending_name_take(&name, NULL, NULL, node) < 0) {
		writeback_seed_drop(tree->writeback, seed);
		error = WRITEBACK_THROUGH;
	}
	name.digest = digest;
	if (!error) {
		saved_note_edit(node);
		error = writeback_edit(tree->writeback, &name, seed, truncates, &inode);
	}
	pending_name_release(&name, NULL, false);
	if (inode)
		pending_begin(content, inode);
	return error;
}

static int begin_edit(struct content *content, struct edit edit)
{
	struct node *node = content->node;
	bool is_down = backing_is_down(node->tree->backing);
	int error = WRITEBACK_THROUGH;

	if (!defer_applies(node, NULL) || node->going_through || descriptors_are_unflushed(node))
		return error;
	content->switching = true;
	defer_learn_version(node);
	/* The file may have been open for long, and an edit of an old version is a conflict. */
	if (!is_down && !fresh_attributes_life(node) && is_editable(content))
		change_check(node);

	uint64_t size = node->record.attributes.st_size;
	struct writeback_seed seed = { MIN(size, edit.size), read_copy, content->copy, 0 };

	if (is_editable(content) && (is_down || seed.size <= edit.max_seed))
		error = seed_and_edit(content, &seed, edit.size <= size);
	content->switching = false;
	tree_signal(node->tree);
	return error;
}

int defer_hold(struct node *node)
{
	struct content *content;

	if (node_has_unsent_bytes(node))
		return 0;
	if (node_type(node) != S_IFREG || !defer_applies(node, NULL) ||
	    content_get(node, &content) < 0)
		return WRITEBACK_THROUGH;

	int error = pending_await_steady(content);

	if (!error && !content->pending)
		error = begin_edit(content, (struct edit){ UINT64_MAX, MAX_SEED_UNWRITTEN });
	content_put(content);
	return error;
}

/* Changing a pending file */

struct request {
	enum {
		REQUEST_WRITE,
		REQUEST_RESIZE,
		REQUEST_ALLOCATE,
	} kind;
	const void *bytes;
	uint64_t offset, count; /* a resize has the size in `offset` */
	bool appends;
	int mode; /* of fallocate() */
};

/* Without the lock. */
static ssize_t carry_out(struct writeback *writeback, struct writeback_inode *inode,
			 const struct request *request, uint64_t size)
{
	uint64_t end = request->offset + request->count;
	int error = 0;

	if (request->kind == REQUEST_WRITE)
		return writeback_write(writeback, inode, request->bytes, request->count,
				       request->appends ? size : request->offset);
	if (request->kind == REQUEST_RESIZE)
		return writeback_resize(writeback, inode, request->offset);
	if (request->mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
		error = writeback_zero(writeback, inode, request->offset, request->count);
	if (!error && !(request->mode & FALLOC_FL_KEEP_SIZE) && end > size)
		error = writeback_resize(writeback, inode, end);
	return error;
}

static ssize_t change_pending(struct content *content, const struct request *request)
{
	struct node *node = content->node;
	struct tree *tree = node->tree;
	struct writeback_inode *inode = content->pending;

	pending_refresh(content);

	uint64_t size = node->record.attributes.st_size;

	/* The kernel has put the bytes in its pages at the size that it had. */
	if (request->appends && request->offset != size)
		tree_invalidate_node(node);
	change_begin(node);

	ssize_t result = unlocked(tree, carry_out(tree->writeback, inode, request, size));

	node->changes--;
	pending_refresh(content);
	return result;
}

/* Other machines' appends to a file on the backing mount must all arrive. */
static bool wants_edit(const struct content *content, const struct handle *handle,
		       const struct request *request)
{
	return !(handle && handle->through) &&
	       (!request->appends || backing_is_down(content->node->tree->backing));
}

/* A shared file is sent first, so that the append goes through. Failing that, it is deferred. */
static int prepare_append(struct content *content)
{
	struct tree *tree = content->node->tree;

	if (!content->pending || backing_is_down(tree->backing) ||
	    !writeback_is_shared(tree->writeback, content->pending))
		return 0;
	if (pending_settle(content->node, NULL, false) == -EINTR)
		return -EINTR;
	return pending_await_steady(content);
}

/* Making room sends the file too, and from then on it is written through. */
static ssize_t change_bytes(struct content *content, const struct handle *handle,
			    const struct request *request)
{
	struct tree *tree = content->node->tree;
	const struct edit edit = { request->kind == REQUEST_RESIZE ? request->offset : UINT64_MAX,
				   MAX_SEED };
	ssize_t result = pending_await_steady(content);

	if (!result && request->appends)
		result = prepare_append(content);
	if (!result && !content->pending && wants_edit(content, handle, request))
		result = begin_edit(content, edit);
	while (!result && content->pending) {
		result = change_pending(content, request);
		if (result != -ENOSPC)
			return result;

		uint64_t id = content->node->record.attributes.st_ino;
		int error =
			unlocked(tree, writeback_await_room(tree->writeback, id, request->count));

		result = pending_await_steady(content);
		if (error && content->pending)
			return error;
	}
	return result ? result : WRITEBACK_THROUGH;
}

static int send_now(const struct node *node)
{
	struct tree *tree = node->tree;
	uint64_t id = node->record.attributes.st_ino;

	return node_has_unsent_bytes(node) ? unlocked(tree, writeback_send(tree->writeback, id))
					   : 0;
}

/* A handle that writes through can find its file pending, because of another handle. */
static ssize_t change_by_handle(struct handle *handle, const struct request *request)
{
	struct node *node = handle->content->node;

	if (!node->tree->writeback || handle->writer.access == O_RDONLY)
		return WRITEBACK_THROUGH;

	ssize_t result = change_bytes(handle->content, handle, request);

	return result >= 0 && handle->through ? send_now(node) ?: result : result;
}

ssize_t defer_write(struct handle *handle, const void *bytes, size_t count, uint64_t offset,
		    bool append)
{
	return change_by_handle(
		handle, &(struct request){ REQUEST_WRITE, bytes, offset, count, append, 0 });
}

int defer_fallocate(struct handle *handle, int mode, uint64_t offset, uint64_t count)
{
	return (int)change_by_handle(
		handle, &(struct request){ REQUEST_ALLOCATE, NULL, offset, count, false, mode });
}

/* Attributes */

static int set_by_name(struct node *node, const struct stat *values, unsigned which)
{
	struct writeback_name name = { 0 };
	bool has_links = node_type(node) != S_IFDIR && !node_has_unsent_bytes(node) &&
			 (node->record.entries > 1 || node->record.attributes.st_nlink > 1);

	defer_learn_version(node);
	if (has_links || path_ref_await_both(node, node) < 0 || !defer_knows_version(node))
		return WRITEBACK_THROUGH;

	int error = pending_name_take(&name, NULL, NULL, node)
			    ?: writeback_setattr(node->tree->writeback, &name, values, which);

	pending_name_release(&name, NULL, false);
	if (error == -ESTALE)
		node_mark(node, META_NODE_EXPIRED);
	if (error && error != -EIO)
		return error;
	/* Only the overlay's own attributes have the new ctime. */
	if (node_type(node) == S_IFDIR)
		pending_keep_ctime(node);
	else
		pending_move_ctime(node);
	/* An answer that is under way lacks the change, and the version has not been checked. */
	node->record.checked = tree_now(node->tree);
	node->record.flags |= node_type(node) == S_IFREG ? META_NODE_TOUCHED : 0;
	node_save(node);
	return error;
}

static int set_on_file(struct content *content, struct handle *handle, const struct stat *values,
		       unsigned which)
{
	struct node *node = content->node;
	int error = pending_await_steady(content);

	if (!error && (which & BACKING_SET_SIZE)) {
		error = (int)change_bytes(
			content, handle,
			&(struct request){ .kind = REQUEST_RESIZE, .offset = values->st_size });
		which &= ~BACKING_SET_SIZE;
		if (values->st_mtim.tv_nsec == UTIME_NOW)
			which &= ~BACKING_SET_MTIME;
		if (error || !which)
			return error;
	}
	if (!error && !content->pending && (which & BACKING_SET_MTIME))
		error = begin_edit(content, (struct edit){ UINT64_MAX, MAX_SEED_UNWRITTEN });
	if (error || !content->pending)
		return error ? error : set_by_name(node, values, which);
	error = writeback_set_attributes(node->tree->writeback, content->pending, values, which);
	pending_refresh(content);
	return error;
}

/* Only root gives a file away, and a server knows best who that is. */
static bool gives_away(const struct node *node, const struct stat *values, unsigned which)
{
	return (which & BACKING_SET_UID) && values->st_uid != node->record.attributes.st_uid &&
	       geteuid() != 0;
}

int defer_setattr(struct node *node, struct handle *handle, const struct stat *values,
		  unsigned which)
{
	bool is_unnamed = node->content && node->content->pending && !node_name(node);
	struct content *content;

	if (is_unnamed && !handle && node->standing == NODE_RETIRED &&
	    (!node_is_open(node) || (which & BACKING_SET_SIZE)))
		return -ESTALE;
	if (!is_unnamed && (!defer_applies(node, NULL) || gives_away(node, values, which)))
		return WRITEBACK_THROUGH;
	/* A mode is a part of an ACL, by which the kernel judges. */
	if (!is_unnamed && (which & BACKING_SET_MODE) && defer_has_acl(node, ACL_ACCESS))
		return WRITEBACK_THROUGH;
	if (node_type(node) != S_IFREG)
		return set_by_name(node, values, which);

	/* Without a handle, the backing mount has not judged the right to write. */
	int error = handle || !(which & BACKING_SET_SIZE) ? 0 : defer_check_open(node, O_WRONLY);

	if (!error)
		error = content_get(node, &content);
	if (error)
		return error;
	error = set_on_file(content, handle, values, which);
	content_put(content);
	return error;
}

/* Syncing */

static int sync_pending(struct content *content, const struct handle *handle)
{
	struct node *node = content->node;
	struct tree *tree = node->tree;
	struct writeback_inode *inode = content->pending;

	change_begin(node);

	int error = unlocked(tree, writeback_fsync(tree->writeback, inode));

	node->changes--;
	if (!error && (handle->through || writeback_fsync_sends(tree->writeback)))
		error = send_now(node);
	return error;
}

static int send_below(struct node *node)
{
	struct tree *tree = node->tree;
	char *path;

	if (node_path(node, &path) < 0)
		return 0;

	const struct writeback_sync request = { (const char *const *)&path, 1,
						.deadline = FOREVER };
	int error = unlocked(tree, writeback_sync(tree->writeback, &request));

	free(path);
	return error;
}

int defer_sync(struct node *node, struct handle *handle)
{
	struct tree *tree = node->tree;
	int error = tree->writeback && handle ? pending_await_steady(handle->content) : 0;

	if (error || !tree->writeback)
		return error ? error : WRITEBACK_THROUGH;
	if (handle && handle->content->pending)
		return sync_pending(handle->content, handle);
	error = unlocked(tree, writeback_fsync(tree->writeback, NULL));
	if (!error && writeback_fsync_sends(tree->writeback))
		return send_below(node) ?: WRITEBACK_THROUGH;
	if (error || (handle && handle->writer.writes))
		return error ? error : WRITEBACK_THROUGH;
	/* What was sent earlier may still be only in the backing mount's RAM. */
	if (backing_is_down(tree->backing) ||
	    (tree->remote && !handle && pending_covers(node, NULL)))
		return 0;
	return WRITEBACK_THROUGH;
}
