/* Nodes and contents whose state is in the overlay of write-back. */
#include <larder/tree/internal/pending.h>

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>

#include <larder/tree/internal/handle.h>
#include <larder/tree/internal/observe.h>
#include <larder/tree/internal/saved.h>
#include <larder/tree/internal/version.h>

bool node_has_unsent_bytes(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->tree->writeback && writeback_holds(&node->record.attributes);
}

/* Contents */

int pending_attach(struct content *content)
{
	struct node *node = content->node;
	struct writeback *writeback = node->tree->writeback;

	if (!writeback_holds(&node->record.attributes))
		return 0;
	content->pending =
		writeback ? writeback_attach(writeback, node->record.attributes.st_ino) : NULL;
	if (content->pending) {
		pending_refresh(content);
		return 0;
	}
	observe_retire(node, NULL);
	return -ESTALE;
}

void pending_begin(struct content *content, struct writeback_inode *inode)
{
	struct node *node = content->node;
	struct version version = version_of(node->tree, &node->record.attributes);

	assert_locked(&node->tree->lock);
	content->pending = inode;
	node->changes_begun++;
	node->record.needs_recheck = 0;
	descriptors_close_all(content);
	copy_discard(content->copy, version.size, false);
	copy_set_version(content->copy, &version, true);
	tier_source_note_change(node);
	pending_note_handles(content);
	pending_refresh(content);
	node_save(node);
}

void pending_note_handles(const struct content *content)
{
	if (content->pending)
		writeback_set_writing(content->node->tree->writeback, content->pending,
				      content_has_handle(content, O_WRONLY));
}

void pending_refresh(struct content *content)
{
	struct node *node = content->node;

	assert_locked(&node->tree->lock);
	writeback_attributes(node->tree->writeback, content->pending, &node->record.attributes);
	node->record.checked = tree_now(node->tree);
	node->record.flags &= ~(META_NODE_EXPIRED | META_NODE_TOUCHED);
	node->accesses_unsaved = true;
	saved_update(node);
}

bool pending_has_bytes(const struct content *content)
{
	return content->pending || content->sent;
}

ssize_t pending_read(struct content *content, void *buffer, size_t count, uint64_t offset)
{
	struct tree *tree = content->node->tree;
	struct writeback_inode *inode = content->pending ? content->pending : content->sent;

	assert_locked(&tree->lock);
	content->pending_uses++;

	ssize_t result =
		unlocked(tree, writeback_read(tree->writeback, inode, buffer, count, offset));

	if (--content->pending_uses == 0 && content->switching)
		tree_signal(tree);
	return result;
}

int pending_await_steady(struct content *content)
{
	int error = 0;

	while (content->switching && !error)
		error = tree_wait(content->node->tree, FOREVER);
	return error;
}

/* tar and git take a ctime that moves for a change to the file. */

void pending_keep_ctime(struct node *node)
{
	const struct stat *attributes = &node->record.attributes;

	node->shown = (struct shown_stamp){ attributes->st_ctim, attributes->st_mtim,
					    attributes->st_mode };
}

void pending_move_ctime(struct node *node)
{
	int64_t now = clock_wall();

	pending_keep_ctime(node);
	node->shown.ctime = (struct timespec){ now / SECOND, now % SECOND };
}

void pending_touch_directory(const struct node *directory)
{
	char *path = NULL;

	if (directory->tree->writeback && node_path(directory, &path) == 0)
		writeback_touch_directory(directory->tree->writeback, path);
	free(path);
}

struct timespec pending_ctime(const struct node *node)
{
	const struct stat *attributes = &node->record.attributes;
	bool is_unchanged = node->shown.mode == attributes->st_mode &&
			    timespec_equal(node->shown.mtime, attributes->st_mtim);

	return is_unchanged && !writeback_holds(attributes) ? node->shown.ctime
							    : attributes->st_ctim;
}

/* Paths */

int pending_path(const struct node *node, const char *child, char **path)
{
	char *own;
	int error = node_path(node, &own);

	if (error || !child) {
		*path = error ? NULL : own;
		return error;
	}
	if (asprintf(path, "%s%s%s", own, *own ? "/" : "", child) < 0)
		*path = NULL;
	free(own);
	return *path ? 0 : -ENOMEM;
}

bool pending_covers(const struct node *node, const char *child)
{
	char *path = NULL;
	bool covers = node->tree->writeback && pending_path(node, child, &path) == 0 &&
		      writeback_covers(node->tree->writeback, path);

	free(path);
	return covers;
}

bool pending_is_ahead(const struct node *node)
{
	char *path = NULL;
	bool is_ahead = node->tree->writeback && node_path(node, &path) == 0 &&
			writeback_is_ahead(node->tree->writeback, path);

	free(path);
	return is_ahead;
}

void pending_amend(const struct node *node, struct stat *found)
{
	char *path = NULL;

	if (node->tree->writeback && node_path(node, &path) == 0)
		writeback_amend(node->tree->writeback, path, found);
	free(path);
}

void pending_observe_entries(struct node *directory)
{
	struct tree *tree = directory->tree;
	struct backing_listing listing = { 0 };
	int64_t asked = tree_now(tree);
	char *path = NULL;

	if (tree->writeback && node_path(directory, &path) == 0)
		writeback_entries(tree->writeback, path, &listing);
	for (size_t i = 0; i < listing.count; i++) {
		const struct backing_dirent *entry = &listing.entries[i];
		const struct stat_result answer = {
			.found = entry->attributes.st_mode ? &entry->attributes : NULL,
			.asked = asked,
			.type_only = !entry->has_attributes,
		};
		struct node *node;

		if (observe_name(directory, entry->name, &answer, &node) == 0)
			node_put(node);
	}
	backing_listing_finish(&listing);
	free(path);
}

int pending_settle(struct node *node, const char *child, bool deep)
{
	struct tree *tree = node->tree;
	char *path;

	/* A node without a name has nothing in the overlay that a change could wait for. */
	if (!tree->writeback || tree->read_only || pending_path(node, child, &path) < 0)
		return 0;

	int error = unlocked(tree, writeback_settle(tree->writeback, path, deep));

	free(path);
	return error;
}

int pending_name_take(struct writeback_name *name, struct node *parent, const char *text,
		      struct node *file)
{
	char *path;
	int error = pending_path(text ? parent : file, text, &path);

	*name = (struct writeback_name){ .path = path,
					 .file = file ? &file->record.attributes : NULL };
	if (error)
		return error;
	if (!text)
		parent = node_parent(file);
	for (const struct node *node = parent; node; node = node_parent(node))
		name->depth++;
	name->directories = calloc(name->depth + 1, sizeof(struct stat *));
	if (!name->directories)
		return -ENOMEM;
	for (size_t i = 0; parent; parent = node_parent(parent))
		name->directories[i++] = &parent->record.attributes;
	return 0;
}

void pending_name_release(struct writeback_name *name, struct node *parent, bool changed)
{
	if (changed) {
		parent->record.checked = tree_now(parent->tree);
		pending_keep_ctime(parent);
		node_save(parent);
	}
	free((void *)name->directories);
	free((void *)name->path);
	*name = (struct writeback_name){ 0 };
}
