/* A regular file's tie to its copy, and the source from which that copy is filled. */
#include <larder/tree/internal/content.h>

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include <larder/backing/holes.h>
#include <larder/store/revive.h>
#include <larder/tree/internal/descriptor.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/handle.h>
#include <larder/tree/internal/observe.h>
#include <larder/tree/internal/opener.h>
#include <larder/tree/internal/pending.h>
#include <larder/tree/internal/rules.h>
#include <larder/tree/internal/saved.h>
#include <larder/tree/internal/tier_source.h>
#include <larder/tree/internal/version.h>

#define FINE_CLOCK_SLACK (50 * MILLISECOND)

#define LIVE_READ_TRIES 4

/* Looking for holes costs round trips, so it takes a read this large and a file this sparse. */
#define MIN_SPARSE_READ (128 * KIB)
#define MIN_HOLE_BYTES	MIB

static struct content *content_of(struct copy_source *source)
{
	return container_of(source, struct content, source);
}

static void hold(struct copy_source *source)
{
	content_of(source)->holds++;
}

static void release(struct copy_source *source)
{
	struct content *content = content_of(source);
	struct tree *tree = content->node->tree;

	lock_acquire(&tree->lock);
	content_put(content);
	lock_release(&tree->lock);
}

/*
 * Each handle may be reading through the file, and so may the background fill. A run too many is
 * not free: a download that a reader has left goes on filling its buffer.
 */
static unsigned count_runs(const struct content *content)
{
	const struct handle *handle;
	unsigned runs = copy_status(content->copy).filling;

	list_for_each(handle, &content->handles, link)
		if (++runs == BACKING_MAX_RUNS)
			break;
	return MAX(runs, 1);
}

static bool should_skip_holes(const struct content *content, size_t count)
{
	const struct node *node = content->node;

	return count >= MIN_SPARSE_READ && content->mode == CONTENT_VERSION &&
	       !node_is_changing(node) &&
	       backing_hole_bytes(node->tree->backing, &node->record.attributes) >= MIN_HOLE_BYTES;
}

static int read_once(struct content *content, uint64_t offset, size_t count,
		     struct backing_data *data)
{
	unsigned runs = count_runs(content);
	struct backing_file *file;
	int error = descriptor_use(&content->reader, &file);

	if (error)
		return error;
	if (should_skip_holes(content, count))
		error = unlocked(content->node->tree,
				 backing_read_sparse(file, offset, count, runs, data));
	else
		error = unlocked(content->node->tree,
				 backing_read(file, offset, count, runs, data));
	/* The file may belong to a connection that has ended, and been replaced by a new one. */
	if (error && error != -EINTR && content->reader.file == file)
		descriptor_park(&content->reader);
	backing_file_put(file);
	return error;
}

void content_go_live(struct content *content)
{
	struct node *node = content->node;

	assert_locked(&node->tree->lock);
	content->mode = CONTENT_LIVE;
	saved_update(node);
	copy_discard(content->copy, node->record.attributes.st_size, true);
}

bool content_has_handle(const struct content *content, int access)
{
	const struct handle *handle;

	assert_locked(&content->node->tree->lock);
	list_for_each(handle, &content->handles, link)
		if (handle->writer.access == access || handle->writer.access == O_RDWR)
			return true;
	return false;
}

static int check_read(struct node *node, uint64_t offset, size_t count,
		      const struct backing_data *data)
{
	struct stat found = node->record.attributes;
	uint64_t size = found.st_size;
	bool whole = data->count >= MIN(count, size - MIN(offset, size));

	/* The file was renamed or removed, so its bytes can be served but not revalidated. */
	if (!data->has_after && whole) {
		observe_retire(node, NULL);
		return 0;
	}
	found.st_size = data->after.st_size;
	found.st_mtim = data->after.st_mtim;
	if (whole && version_has_same_bytes(node, &found))
		return 0;

	/* A smaller size may be that of another file at the path. A short read shows a true one. */
	node->content->outgrew_kernel = found.st_size > (off_t)size;
	observe_retire(node, &found);
	node->record.attributes.st_size = MAX(found.st_size, (off_t)size);
	content_go_live(node->content);
	return -ESTALE;
}

/*
 * While sshfs answers a stat of the path with the size of a shorter file that took the name, it
 * cuts reads of the old file off. So live reads make no stat, and one that comes short is repeated.
 */
static int read_live(struct content *content, uint64_t offset, size_t count,
		     struct backing_data *data)
{
	uint64_t size = content->node->record.attributes.st_size;

	for (int tries = 1;; tries++) {
		if (content->reader.file)
			backing_file_detach(content->reader.file);

		int error = read_once(content, offset, count, data);

		if (error || offset + data->count >= MIN(offset + count, size) ||
		    tries == LIVE_READ_TRIES)
			return error;
		free(data->bytes);
		*data = (struct backing_data){ 0 };
	}
}

int content_read(struct content *content, uint64_t offset, size_t count, struct backing_data *data)
{
	assert_locked(&content->node->tree->lock);

	struct node *node = content->node;
	unsigned changes_begun = node->changes_begun;
	bool was_changing = node_is_changing(node);

	if (content->mode == CONTENT_LIVE)
		return read_live(content, offset, count, data);
	version_note_read(node);
	content->unconfirmed |= offset || count < (uint64_t)node->record.attributes.st_size;

	int error = read_once(content, offset, count, data);

	/* An NFS server refuses reads once the user who opened the file has lost the right. */
	if (error == -EACCES || (error == -EHOSTDOWN && !backing_is_down(node->tree->backing)))
		error = read_once(content, offset, count, data);
	if (error || was_changing || node_is_changing(node) || changes_begun != node->changes_begun)
		return error;
	return content->mode == CONTENT_LIVE ? -ESTALE : check_read(node, offset, count, data);
}

/* The bytes come from the cache's own disk, so they do not count as fetched. */
static int read_unsent(struct content *content, uint64_t offset, size_t count,
		       struct backing_data *data)
{
	char *bytes = malloc(count + 1);
	ssize_t result = bytes ? pending_read(content, bytes, count, offset) : -ENOMEM;

	if (result < 0)
		free(bytes);
	else
		*data = (struct backing_data){ bytes, result, .from_tier = true };
	return (int)MIN(result, 0);
}

static int read_from_anywhere(struct content *content, uint64_t offset, size_t count,
			      struct backing_data *data)
{
	if (pending_has_bytes(content))
		return read_unsent(content, offset, count, data);
	if (content->node->tree->tier)
		return tier_source_read(content, offset, count, data);
	return content_read(content, offset, count, data);
}

static int read_source(struct copy_source *source, uint64_t offset, size_t count,
		       struct backing_data *data)
{
	struct content *content = content_of(source);

	return locked(content->node->tree, read_from_anywhere(content, offset, count, data));
}

int64_t content_seek(struct content *content, uint64_t offset, int whence)
{
	struct node *node = content->node;
	struct backing_file *file;
	struct stat after;

	if (node->standing != NODE_CURRENT || version_needs_recheck(node) ||
	    backing_is_down(node->tree->backing))
		return -ENODATA;

	int error = descriptor_use(&content->reader, &file);

	if (error)
		return error == -EINTR ? error : -ENODATA;

	int64_t found = unlocked(node->tree, backing_seek(file, offset, whence, &after));

	backing_file_put(file);
	if (found < 0 && found != -ENXIO)
		return found;
	return version_is_current(node, &after) ? found : -ENODATA;
}

static int64_t find_data_locked(struct content *content, uint64_t offset)
{
	unsigned changes_begun = content->node->changes_begun;

	if (!should_skip_holes(content, MIN_SPARSE_READ))
		return -ENODATA;

	int64_t found = content_seek(content, offset, SEEK_DATA);

	return content->mode == CONTENT_VERSION && changes_begun == content->node->changes_begun
		       ? found
		       : -ENODATA;
}

static int64_t find_data(struct copy_source *source, uint64_t offset)
{
	struct content *content = content_of(source);

	return locked(content->node->tree, find_data_locked(content, offset));
}

static void confirm(struct copy_source *source)
{
	struct content *content = content_of(source);
	struct node *node = content->node;

	lock_acquire(&node->tree->lock);
	bool validated = (content->tier.came_whole || content->switching) && !content->unconfirmed;
	struct backing_user user = opener_assume(&content->reader);

	/* Handles need the descriptor to follow the file through a change or a rename. */
	if (!node_is_open(node))
		descriptor_park(&content->reader);
	if (!validated && !node_is_changing(node) && fresh_revalidate_by_opening(node) < 0)
		node_mark(node, META_NODE_EXPIRED);
	else
		content->unconfirmed = false;
	backing_set_user(&user);
	lock_release(&node->tree->lock);
}

static int open_copy(struct content *content, const struct version *version, uint64_t serial)
{
	const struct node *node = content->node;
	struct store *store = node->tree->store;

	if (node->standing == NODE_CURRENT)
		return copy_open(store, node->id, version, &content->source, &content->copy);
	return copy_revive(store, node->id, version, serial, &content->source, &content->copy);
}

static int content_new(struct node *node, uint64_t serial, struct writeback_inode *pending)
{
	struct version version = version_of(node->tree, &node->record.attributes);
	struct content *content = malloc(sizeof(*content));

	assert(!node->content);
	if (!content) {
		writeback_detach(node->tree->writeback, pending);
		return -ENOMEM;
	}
	*content = (struct content){ .node = node,
				     .pending = pending,
				     .source = { hold, release, read_source, confirm, find_data },
				     .since = tree_now(node->tree) };
	list_init(&content->passthrough_link);
	list_init(&content->retired_link);
	list_init(&content->handles);
	descriptor_init(&content->reader, content, O_RDONLY);

	int error = (pending ? 0 : pending_attach(content)) ?: open_copy(content, &version, serial);

	if (error) {
		writeback_detach(node->tree->writeback, content->pending);
		free(content);
		return error;
	}

	uint64_t hole_bytes = backing_hole_bytes(node->tree->backing, &node->record.attributes);

	if (hole_bytes >= MIN_HOLE_BYTES)
		copy_expect_holes(content->copy, hole_bytes);

	/* Without a content a copy can be evicted, but not changed or fetched again. */
	struct copy_status status = copy_status(content->copy);

	content->pages_serial = node->pages_current && status.complete ? status.serial : 0;
	node->content = content;
	node_get(node);
	if (node->standing == NODE_CURRENT)
		rules_note_open(content);
	return 0;
}

/* A file that has no path any more is judged by its user alone. */
void content_assign_partition(const struct content *content, uid_t user)
{
	const struct config_partitions *partitions = &content->node->tree->partitions;
	char *path = NULL;

	assert_locked(&content->node->tree->lock);
	if (!partitions->count)
		return;
	(void)node_path(content->node, &path);
	copy_set_partition(content->copy, partition_of(partitions, path, user));
	free(path);
}

int content_get(struct node *node, struct content **content)
{
	assert_locked(&node->tree->lock);
	if (!node->content) {
		int error = node->standing == NODE_CURRENT ? content_new(node, 0, NULL)
							   : node_refuse(node);

		if (error)
			return error;
	}
	*content = node->content;
	(*content)->holds++;
	return 0;
}

int content_revive(struct node *node, uint64_t serial, struct writeback_inode *pending,
		   struct content **content)
{
	assert_locked(&node->tree->lock);
	return content_new(node, serial, pending) ?: content_get(node, content);
}

void content_put(struct content *content)
{
	if (!content || --content->holds)
		return;

	struct node *node = content->node;
	struct copy_status status = copy_status(content->copy);

	assert_locked(&node->tree->lock);
	assert(node->content == content && list_empty(&content->handles));
	node->pages_current = status.complete && status.serial == content->pages_serial;
	miss_note_close(content, status.complete);
	descriptor_close(&content->reader);
	list_remove(&content->passthrough_link);
	list_remove(&content->retired_link);
	tier_source_forget(content);
	writeback_detach(node->tree->writeback, content->pending);
	copy_close(content->copy);
	free(content);
	node->content = NULL;
	saved_update(node);
	node_put(node);
}

/* Whether the mtime is later than our last write can explain. */
static bool was_overtaken(const struct content *content, const struct stat *found)
{
	const struct node *node = content->node;

	if (!node->edited || timespec_equal(found->st_mtim, node->record.attributes.st_mtim))
		return false;
	if (!(node->record.flags & META_NODE_TOUCHED))
		return true;
	if (!content->last_write || clock_wall() - content->last_write < IDLE_WRITER)
		return false;

	int64_t latest = content->last_write + FINE_CLOCK_SLACK;

	return found->st_mtim.tv_sec > latest / SECOND ||
	       (found->st_mtim.tv_sec == latest / SECOND &&
		found->st_mtim.tv_nsec > latest % SECOND);
}

void content_restamp(struct node *node, const struct stat *found)
{
	struct store *store = node->tree->store;
	struct version version = version_of(node->tree, found);
	struct content *content;

	assert_locked(&node->tree->lock);
	if (writeback_holds(found) ||
	    (!node->content && (node->standing != NODE_CURRENT || !copy_exists(store, node->id))))
		return;
	if (content_get(node, &content) != 0) {
		copy_drop(store, node->id);
		return;
	}
	bool resized = found->st_size != node->record.attributes.st_size;

	if (resized || was_overtaken(content, found)) {
		miss_note_change(node);
		/* A log that two machines append to would be fetched again after each line. */
		copy_discard(content->copy, version.size, content->appended);
		if (!resized || !node->getattrs)
			tree_invalidate_node(node);
	}
	/* To the backing mount, a reader on another link is a file that has not changed. */
	if (node->record.flags & META_NODE_OWN_LINKS)
		descriptor_park(&content->reader);
	copy_set_version(content->copy, &version, !descriptors_are_unflushed(node));
	content_put(content);
}

/* The engine chose the file by the size that it last saw, which may be out of date. */
static bool is_too_large_to_prefetch(const struct node *node)
{
	return (uint64_t)node->record.attributes.st_size >
	       store_room(node->tree->store).capacity / 2;
}

static int fetch_once(struct node *node, bool prefetch)
{
	struct content *content;
	int error = content_get(node, &content);

	if (error)
		return error;
	if (!node_is_open(node))
		content_assign_partition(content, backing_user()->uid ?: PARTITION_NO_UID);
	if (!pending_has_bytes(content) && !copy_status(content->copy).complete) {
		error = tier_source_open(content) ? 0 : descriptor_use(&content->reader, NULL);
		/* Only a client's open is retried by the kernel. */
		node->record.flags &= ~META_NODE_OPEN_RETRY;
		if (!error && prefetch && is_too_large_to_prefetch(node))
			error = -EFBIG;
		if (!error)
			error = unlocked(node->tree, copy_fetch(content->copy, prefetch));
		if (error == -EINTR && !node_is_open(node))
			copy_deactivate(content->copy);
	}
	content_put(content);
	return error;
}

int content_fetch(struct node *node, bool prefetch)
{
	assert_locked(&node->tree->lock);

	struct node *successor;
	int error = node->record.flags & (META_NODE_TYPE_ONLY | META_NODE_TOUCHED)
			    ? fresh_revalidate(node)
			    : 0;

	if (!error)
		error = fetch_once(node, prefetch);
	if (error != -ESTALE || resolve_id(node->tree, node->id, &successor) < 0)
		return error;
	successor->record.flags &= ~META_NODE_OPEN_RETRY;
	error = fetch_once(successor, prefetch);
	node_put(successor);
	return error;
}
