/* Deciding whether a change to names can be deferred, and handing it to the overlay. */
#include "defer.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

#include <larder/tree/internal/alias.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/path_ref.h>
#include <larder/tree/internal/version.h>

#define MAX_DIGESTED MIB

bool defer_applies(const struct node *node, const char *child)
{
	char *path = NULL;
	bool applies = node->tree->writeback && !backing_is_read_only(node->tree->backing) &&
		       pending_path(node, child, &path) == 0 &&
		       writeback_defers(node->tree->writeback, path);

	free(path);
	return applies;
}

bool defer_knows_version(const struct node *node)
{
	if (node->standing != NODE_CURRENT || (node->record.flags & META_NODE_TYPE_ONLY))
		return false;
	/* The root of a new cache has made-up attributes until somebody asks for them. */
	if (node == node->tree->root && !node->record.checked)
		return false;
	return node_type(node) == S_IFDIR || node_has_unsent_bytes(node) ||
	       !(node->edited || node->restamping || node->going_through);
}

void defer_learn_version(struct node *node)
{
	if (!defer_knows_version(node) && !node->changes && !node->going_through &&
	    !descriptors_are_unflushed(node))
		fresh_revalidate(node);
}

uint64_t defer_digest(struct node *node)
{
	size_t size = node->record.attributes.st_size;
	struct content *content;
	uint64_t digest = 0;

	if (node_type(node) != S_IFREG || !(node->record.needs_recheck || version_is_racy(node)) ||
	    !size || size > MAX_DIGESTED || node_has_unsent_bytes(node) ||
	    node_copy_state(node) != COPY_COMPLETE || content_get(node, &content) < 0)
		return 0;

	char *bytes = malloc(size);

	if (bytes &&
	    unlocked(node->tree, copy_read(content->copy, bytes, size, 0)) == (ssize_t)size)
		digest = XXH3_64bits(bytes, size);
	free(bytes);
	content_put(content);
	return digest;
}

bool defer_has_acl(struct node *node, const char *name)
{
	char *value = NULL;
	ssize_t length = node->tree->lacks_xattrs
				 ? -ENODATA
				 : unlocked(node->tree, node_getxattr(node, name, &value));

	free(value);
	return length > 0;
}

/* Refuses now what the backing mount would surely refuse later, or has it judge a doubtful case. */
static int check_directory(struct node *parent, const char *text)
{
	struct tree *tree = parent->tree;
	const struct stat *attributes = &parent->record.attributes;
	bool is_root = geteuid() == 0;

	if (!defer_applies(parent, text))
		return WRITEBACK_THROUGH;
	if (parent == tree->root)
		defer_learn_version(parent);
	if (alias_ignores_case(parent))
		writeback_ignore_case(tree->writeback);
	if (strlen(text) > NAME_MAX)
		return -ENAMETOOLONG;
	if (!(attributes->st_mode & (S_IWUSR | S_IWGRP | S_IWOTH))) {
		if (!is_root)
			return -EACCES;
		return tree->remote && !pending_is_ahead(parent) ? WRITEBACK_THROUGH : 0;
	}
	if (is_root || !tree->remote || attributes->st_uid == geteuid() || pending_is_ahead(parent))
		return 0;
	return unlocked(tree, node_access(parent, W_OK)) == -EACCES ? -EACCES : 0;
}

/* Object stores and SMB mostly have no links of either kind, and say so only when asked. */
static bool may_lack_links(const struct tree *tree)
{
	return backing_reads_in_order(tree->backing) || backing_stamps_at_flush(tree->backing);
}

/* After -EIO the overlay has the change, though its journal may not. */
static int finish(struct writeback_name *name, struct node *parent, int error)
{
	pending_name_release(name, parent, !error || error == -EIO);
	return error;
}

int defer_make(struct node *parent, const char *text, const struct backing_creation *what,
	       struct stat *attributes)
{
	struct tree *tree = parent->tree;
	struct writeback_name name = { 0 };

	if (!tree->writeback || !(S_ISREG(what->mode) || S_ISDIR(what->mode) ||
				  (S_ISLNK(what->mode) && !may_lack_links(tree))))
		return WRITEBACK_THROUGH;

	int error = check_directory(parent, text);

	if (error)
		return error;
	/* Only the backing mount knows what a new file inherits, and the kernel judges by that. */
	if (defer_has_acl(parent, ACL_DEFAULT))
		return WRITEBACK_THROUGH;
	unlocked(tree, (backing_complete_user(tree->backing), 0));
	error = path_ref_await_both(parent, parent)
			?: pending_name_take(&name, parent, text, NULL)
			?: writeback_make(tree->writeback, &name, what, attributes);
	return finish(&name, parent, error);
}

int defer_link(struct node *node, struct node *parent, const char *text)
{
	struct tree *tree = parent->tree;
	struct writeback_name existing = { 0 }, name = { 0 };

	if (!tree->writeback || !node_name(node) || may_lack_links(tree))
		return WRITEBACK_THROUGH;

	int error = check_directory(parent, text) ?: defer_hold(node) ?: path_ref_await_both(node, parent);

	if (!error && !node_has_unsent_bytes(node))
		return WRITEBACK_THROUGH;
	if (!error)
		error = pending_name_take(&existing, NULL, NULL, node)
				?: pending_name_take(&name, parent, text, NULL)
				?: writeback_link(tree->writeback, &existing, &name);
	pending_name_release(&existing, NULL, false);
	return finish(&name, parent, error);
}

/* Removing and renaming */

static bool has_pending_entry(const struct node *directory)
{
	struct backing_listing listing = { 0 };
	char *path = NULL;
	bool found = false;

	if (node_path(directory, &path) == 0)
		writeback_entries(directory->tree->writeback, path, &listing);
	for (size_t i = 0; i < listing.count; i++)
		found |= listing.entries[i].attributes.st_mode != 0;
	backing_listing_finish(&listing);
	free(path);
	return found;
}

/* Entries that are only remembered may be gone by now, which the backing mount can tell. */
static int check_empty(struct node *directory)
{
	struct snapshot snapshot = { 0 };
	int error = snapshot_take(&snapshot, directory);
	size_t count = snapshot.count;

	snapshot_finish(&snapshot);
	if (error || !count)
		return error ? WRITEBACK_THROUGH : 0;
	return backing_is_down(directory->tree->backing) || has_pending_entry(directory)
		       ? -ENOTEMPTY
		       : WRITEBACK_THROUGH;
}

/* Whether the node's name is better changed on the backing mount at once, while that is up. */
static bool prefers_through(const struct deferred_name *name)
{
	const struct node *node = name->node;
	const struct tree *tree = node->tree;

	if (node_has_unsent_bytes(node) || backing_is_down(tree->backing))
		return false;
	/* Another spelling would still find the old name on the backing mount. */
	if (alias_ignores_case(name->parent) && !pending_is_ahead(node))
		return true;
	/* sshfs and NFS would keep an open file under a hidden name, and its directory with it. */
	return name->loses_name && tree->remote && node_is_open(node);
}

/* A later write would reach the file on the backing mount, and pass for another machine's. */
static bool is_open_for_writing_through(const struct node *node)
{
	return node->content && !node->content->pending &&
	       content_has_handle(node->content, O_WRONLY);
}

/* The other links of a file on the backing mount would not show what the overlay does to one. */
static bool is_deferrable(const struct deferred_name *name)
{
	const struct node *node = name->node;

	if (!node)
		return true;
	if (name->loses_name && node_type(node) != S_IFDIR && !node_has_unsent_bytes(node) &&
	    (node->record.entries > 1 || node->record.attributes.st_nlink > 1 ||
	     is_open_for_writing_through(node)))
		return false;
	return defer_knows_version(node);
}

int defer_prepare(struct deferred_name *name)
{
	struct node *node = name->node;
	int error = check_directory(name->parent, name->text);

	if (error || !node)
		return error;
	defer_learn_version(node);
	if (name->loses_name && is_open_for_writing_through(node))
		defer_hold(node);
	if (!is_deferrable(name) || prefers_through(name))
		return WRITEBACK_THROUGH;
	if (name->loses_name && node_type(node) == S_IFDIR)
		return check_empty(node);
	name->digest = defer_digest(node);
	return 0;
}

int defer_protect(const struct node *old, const struct node *successor)
{
	struct tree *tree = successor->tree;

	if (!old || !node_has_unsent_bytes(old) || !node_has_unsent_bytes(successor))
		return 0;

	uint64_t old_id = old->record.attributes.st_ino,
		 new_id = successor->record.attributes.st_ino;

	return unlocked(tree, writeback_fsync_successor(tree->writeback, old_id, new_id));
}

static int describe(struct writeback_name *described, const struct deferred_name *name)
{
	int error = is_deferrable(name)
			    ? pending_name_take(described, name->parent, name->text, name->node)
			    : WRITEBACK_THROUGH;

	described->digest = name->digest;
	return error;
}

int defer_remove(const struct deferred_name *name)
{
	struct writeback_name described = { 0 };
	int error = describe(&described, name)
			    ?: writeback_remove(name->parent->tree->writeback, &described);

	return finish(&described, name->parent, error);
}

int defer_rename(const struct deferred_name *from, const struct deferred_name *to, bool exchange)
{
	struct writeback_name source = { 0 }, target = { 0 };
	int error = describe(&source, from)
			    ?: describe(&target, to)
			    ?: writeback_rename(from->parent->tree->writeback, &source, &target, exchange);

	finish(&source, from->parent, error);
	return finish(&target, to->parent, error);
}
