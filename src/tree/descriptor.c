/*
 * Files that are open on the backing mount. Clients may have more open than we have descriptors, so
 * those least recently used are parked: closed, and opened again when they are next needed.
 */
#include <larder/tree/internal/descriptor.h>

#include <fcntl.h>

#include <larder/tree/internal/change.h>
#include <larder/tree/internal/content.h>
#include <larder/tree/internal/handle.h>
#include <larder/tree/internal/observe.h>
#include <larder/tree/internal/opener.h>
#include <larder/tree/internal/path_ref.h>
#include <larder/tree/internal/pending.h>
#include <larder/tree/internal/saved.h>
#include <larder/tree/internal/tier_source.h>
#include <larder/tree/internal/version.h>

/* A file that has not changed for this long no longer counts as one that keeps changing. */
#define VOLATILE_MEMORY (10 * SECOND)

static struct tree *tree_of(const struct descriptor *descriptor)
{
	return descriptor->content->node->tree;
}

static bool is_unflushed(const struct descriptor *descriptor)
{
	return descriptor->writes != descriptor->flushed_writes;
}

void descriptor_init(struct descriptor *descriptor, struct content *content, int access)
{
	assert_locked(&content->node->tree->lock);
	*descriptor = (struct descriptor){ .content = content, .access = access };
	list_init(&descriptor->link);
}

void descriptor_adopt(struct descriptor *descriptor, struct backing_file *file)
{
	struct tree *tree = tree_of(descriptor);

	assert_locked(&tree_of(descriptor)->lock);
	descriptor->file = file;
	list_append(&tree->descriptors, &descriptor->link);
	tree->descriptor_count++;
	saved_note_descriptor(descriptor, file);
	tier_source_note_descriptor(descriptor);
}

void descriptor_close(struct descriptor *descriptor)
{
	struct tree *tree = tree_of(descriptor);

	assert_locked(&tree_of(descriptor)->lock);
	if (!descriptor->file)
		return;
	list_remove(&descriptor->link);
	tree->descriptor_count--;
	saved_note_descriptor(descriptor, NULL);
	backing_file_put(descriptor->file);
	descriptor->file = NULL;
	descriptor->content->node->closed = tree_now(tree);
}

void descriptors_close_all(struct content *content)
{
	struct handle *handle;

	descriptor_close(&content->reader);
	list_for_each(handle, &content->handles, link)
		descriptor_close(&handle->writer);
}

static bool is_usable(const struct descriptor *descriptor)
{
	return descriptor->file && !backing_file_is_orphaned(descriptor->file);
}

struct descriptor *descriptor_best(const struct node *node)
{
	struct content *content = node->content;
	struct handle *handle;

	assert_locked(&node->tree->lock);
	if (!content)
		return NULL;

	struct descriptor *best = is_usable(&content->reader) ? &content->reader : NULL;

	list_for_each(handle, &content->handles, link) {
		if (!is_usable(&handle->writer))
			continue;
		if (is_unflushed(&handle->writer))
			return &handle->writer;
		best = &handle->writer;
	}
	return best;
}

bool descriptors_are_unflushed(const struct node *node)
{
	assert_locked(&node->tree->lock);

	const struct descriptor *descriptor = descriptor_best(node);

	return descriptor && is_unflushed(descriptor);
}

/* Opening */

static int flags_of(const struct descriptor *descriptor)
{
	return descriptor->access | (descriptor->appends ? O_APPEND : 0);
}

/* Whether the file that was just opened is the one that the node stands for. */
static bool is_same_file(const struct node *node, const struct stat *found, bool was_changed)
{
	if (node->standing == NODE_RETIRED || version_is_of_other_inode(node, found))
		return false;
	return was_changed || node->changes || node->edited || version_has_same_bytes(node, found);
}

/*
 * Gives the node the new version without retiring it, which is safe only while its one handle is
 * still being opened. Returns whether it did.
 */
static bool change_in_place(struct node *node, const struct stat *found, int64_t asked)
{
	struct content *content = node->content;
	struct meta_node *record = &node->record;
	struct version version = version_of(node->tree, found);

	if (!content->opening || content->handles.next != content->handles.prev ||
	    record->entries > 1)
		return false;
	copy_discard(content->copy, version.size, false);
	copy_set_version(content->copy, &version, true);
	record->attributes = *found;
	record->known_since = asked;
	record->needs_recheck = 0;
	record->flags &= ~META_NODE_XATTRS_CURRENT;
	node_save(node);
	return true;
}

/*
 * Returns whether an open may go on although the version has changed. The kernel gives up after a
 * second ESTALE, so a file that keeps changing would otherwise never open.
 */
static bool follows_change(struct node *node, const struct stat *found, int64_t asked)
{
	struct meta_node *record = &node->record;

	if (version_is_current(node, found)) {
		if (asked - record->known_since > VOLATILE_MEMORY)
			record->flags &= ~META_NODE_VOLATILE;
		return false;
	}
	if (node->changes || node->edited || node->restamping || asked < record->checked)
		return false;

	const struct handle *opening = node->content->opening;
	bool second_try = (record->flags & META_NODE_OPEN_RETRY) || (opening && opening->last_try);

	record->flags |= META_NODE_VOLATILE | META_NODE_OPEN_RETRY;
	if (!second_try || change_in_place(node, found, asked))
		return second_try;
	if (!version_has_grown(node, found))
		return false;
	if (!copy_status(node->content->copy).complete)
		content_go_live(node->content);
	return true;
}

static int open_by_path(struct descriptor *descriptor, struct backing_file **file)
{
	struct node *node = descriptor->content->node;
	struct tree *tree = node->tree;
	struct path_ref ref;
	struct stat found;
	int error = path_ref_take(&ref, node, NULL);

	if (error)
		return error;

	unsigned changes_begun = node->changes_begun - node->changes;
	int64_t asked = tree_now(tree);

	error = unlocked(tree, writeback_open_file(tree->writeback, tree->backing, ref.path,
						   flags_of(descriptor), file, &found));
	if (!error && !follows_change(node, &found, asked)) {
		observe_path(node, &ref, &found, asked);
		if (!is_same_file(node, &found, changes_begun != node->changes_begun))
			error = -ESTALE;
	} else if (means_absent(error)) {
		observe_path(node, &ref, NULL, asked);
		error = -ESTALE;
	} else if (error == -ESTALE) {
		node_mark(node, META_NODE_EXPIRED);
	}
	path_ref_release(&ref);
	return error;
}

/* sshfs and the like open by path even when given a descriptor. */
static bool may_be_other_file(const struct node *node, const struct stat *found)
{
	if (node->tree->stable_inodes)
		return false;
	if (node_is_changing(node))
		return node->standing == NODE_RETIRED ||
		       found->st_size != node->record.attributes.st_size;
	return node->standing == NODE_RETIRED || !version_has_same_bytes(node, found);
}

/*
 * Opens the file through another of its descriptors. If that is in doubt, a reader shares the
 * writer's file, as a last resort because that file is not in direct mode.
 */
static int open_by_sibling(struct descriptor *descriptor, const struct descriptor *sibling,
			   struct backing_file **file)
{
	const struct node *node = descriptor->content->node;
	struct tree *tree = node->tree;
	struct backing_target target = { .file = backing_file_get(sibling->file) };
	bool suffices = sibling->access == O_RDWR && descriptor->access == O_RDONLY;
	struct stat found;
	int error = unlocked(
		tree, backing_open(tree->backing, &target, flags_of(descriptor), file, &found));

	if (suffices && (error ? !nothing_happened(error) : may_be_other_file(node, &found))) {
		if (!error)
			backing_file_put(*file);
		*file = target.file;
		return 0;
	}
	backing_file_put(target.file);
	return error;
}

static int open_descriptor(struct descriptor *descriptor)
{
	const struct node *node = descriptor->content->node;
	const struct descriptor *sibling = descriptor_best(node);
	struct backing_file *file = NULL;
	struct backing_user user = opener_assume(descriptor);
	int error;

	descriptor->busy = true;
	if (sibling && (descriptor->access == O_RDONLY || !node_name(node)))
		error = open_by_sibling(descriptor, sibling, &file);
	else
		error = open_by_path(descriptor, &file);
	backing_set_user(&user);
	if (error)
		backing_file_put(file);
	else
		descriptor_adopt(descriptor, file);
	descriptor->busy = false;
	tree_signal(node->tree);
	return error;
}

int descriptor_use(struct descriptor *descriptor, struct backing_file **file)
{
	struct tree *tree = tree_of(descriptor);
	int error = 0;

	assert_locked(&tree_of(descriptor)->lock);
	/* The file on the backing mount is not this node's version, if there is one at all. */
	if (descriptor->content->pending)
		return -ESTALE;
	if (descriptor->file && !is_usable(descriptor))
		descriptor_park(descriptor);
	while (!descriptor->file && descriptor->busy && !error)
		error = tree_wait(tree, FOREVER);
	if (error)
		return error;

	bool opened = !descriptor->file;

	if (opened)
		error = open_descriptor(descriptor);
	if (error)
		return error;
	list_remove(&descriptor->link);
	list_append(&tree->descriptors, &descriptor->link);
	if (file)
		*file = backing_file_get(descriptor->file);
	if (opened && descriptor->access == O_RDONLY)
		descriptors_trim(tree, false);
	return 0;
}

void descriptors_open_all(struct node *node)
{
	struct content *content;
	struct handle *handle;
	bool reads = false;

	assert_locked(&node->tree->lock);
	if (!node_is_open(node) || content_get(node, &content) < 0)
		return;
	list_for_each(handle, &content->handles, link)
		reads |= handle->writer.access != O_WRONLY || !handle->writer.file;
	/* A parked writer can be opened again through the reader. */
	if (reads)
		descriptor_use(&content->reader, NULL);
	content_put(content);
}

/* Flushing and parking */

int descriptor_flush(struct descriptor *descriptor)
{
	uint64_t writes = descriptor->writes;

	assert_locked(&tree_of(descriptor)->lock);
	if (!is_unflushed(descriptor) || !descriptor->file)
		return 0;

	struct backing_file *file = backing_file_get(descriptor->file);
	int error = unlocked(tree_of(descriptor), backing_flush(file));

	backing_file_put(file);
	if (error == -EINTR)
		return error;
	descriptor->flushed_writes = MAX(descriptor->flushed_writes, writes);
	if (error)
		change_distrust(descriptor->content->node);
	return error;
}

static bool can_reopen(const struct descriptor *descriptor)
{
	const struct node *node = descriptor->content->node;

	mode_t needed = (descriptor->access == O_WRONLY ? 0 : S_IRUSR) |
			(descriptor->access == O_RDONLY ? 0 : S_IWUSR);

	return (node->record.attributes.st_mode & needed) == needed && !descriptor->busy &&
	       !node->keep_open && !(node->moving && node_is_open(node)) &&
	       (descriptor->access == O_RDONLY || !node->changes) && node_name(node);
}

void descriptor_park(struct descriptor *descriptor)
{
	assert_locked(&tree_of(descriptor)->lock);
	if (can_reopen(descriptor) && !is_unflushed(descriptor))
		descriptor_close(descriptor);
}

int descriptor_swap_error(struct descriptor *descriptor, int error)
{
	int old = descriptor->late_error;

	descriptor->late_error = error;
	if (descriptor->saved)
		descriptor->saved->late_error = error;
	return old;
}

static void flush_and_park(struct descriptor *descriptor)
{
	descriptor->busy = true;

	int error = descriptor_flush(descriptor);

	if (error && error != -EINTR)
		descriptor_swap_error(descriptor, error);
	descriptor->busy = false;
	descriptor_park(descriptor);
	tree_signal(tree_of(descriptor));
}

static struct descriptor *oldest_parkable(struct tree *tree, bool may_flush)
{
	struct descriptor *descriptor;

	list_for_each(descriptor, &tree->descriptors, link)
		if (can_reopen(descriptor) && (may_flush || !is_unflushed(descriptor)))
			return descriptor;
	return NULL;
}

void descriptors_trim(struct tree *tree, bool may_flush)
{
	assert_locked(&tree->lock);
	for (int tries = 0; tries < 2 && tree->descriptor_count > tree->max_descriptors; tries++) {
		struct descriptor *descriptor = oldest_parkable(tree, may_flush);

		if (descriptor)
			flush_and_park(descriptor);
	}
}
