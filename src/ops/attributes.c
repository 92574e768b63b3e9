/* Reading and setting a node's attributes, and a symlink's text. */
#include <larder/ops/ops.h>

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/tree/internal/change.h>
#include <larder/tree/internal/content.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/path_ref.h>
#include <larder/tree/internal/state.h>
#include <larder/tree/internal/version.h>

#include "defer.h"
#include "follow.h"

/* The kernel passes a handle when a read reaches the end of the file, which must not fail. */
static int refresh(struct node *node, const struct handle *handle)
{
	if (node_is_open(node)) {
		node->getattrs++;

		int error = follow_refresh(node, handle);

		node->getattrs--;
		if (node->content)
			node->content->outgrew_kernel = false;
		return handle && !(node->record.flags & META_NODE_TOUCHED) ? 0 : error;
	}
	if (node->standing == NODE_CURRENT)
		return fresh_ensure(node);
	return node->content || node->standing == NODE_REMOVED ? 0 : -ESTALE;
}

static int get_attributes(struct node *node, struct handle *handle, struct node_info *info)
{
	struct tree *tree = node->tree;
	int error = 0;

	if (node != tree->root)
		error = refresh(node, handle);
	else if (!fresh_attributes_life(node))
		fresh_poll_root(tree, NULL);

	/* ESTALE would make the client retry without end on a file that keeps changing. */
	if (error == -ESTALE && node_type(node) == S_IFREG && node->record.entries)
		error = 0;
	if (!error && node->standing == NODE_RETIRED && !node->record.entries &&
	    !node_is_open(node))
		error = -ESTALE;
	if (!error)
		fresh_describe(node, info);
	return error;
}

int node_getattr(struct node *node, struct handle *handle, struct node_info *info)
{
	return locked(node->tree, get_attributes(node, handle, info));
}

struct setting {
	const struct stat *values;
	unsigned which;
	struct content *content; /* if the size is set */
};

static enum change kind_of(const struct node *node, unsigned which)
{
	bool moves_mtime = which & (BACKING_SET_SIZE | BACKING_SET_MTIME);

	return moves_mtime && node_type(node) == S_IFREG ? CHANGE_CONTENT : CHANGE_METADATA;
}

static void resize_copy(struct content *content, off_t size)
{
	struct node *node = content->node;

	lock_release(&node->tree->lock);
	if (size)
		copy_prepare(content->copy);
	copy_resize(content->copy, size);
	lock_acquire(&node->tree->lock);
	node->record.attributes.st_size = size;
	content->last_write = clock_wall();
	if (!size)
		node->record.needs_recheck = 0;
}

static int apply(struct node *node, struct handle *handle, const struct setting *setting)
{
	struct tree *tree = node->tree;
	struct op_target op;
	int error = op_target_take(&op, node, handle);

	if (error)
		return error;
	if (setting->content)
		change_begin_edit(setting->content);
	else
		change_begin(node);
	error = unlocked(
		tree, backing_setattr(tree->backing, &op.target, setting->values, setting->which));
	op_target_release(&op);
	if (!error && setting->content)
		resize_copy(setting->content, setting->values->st_size);
	if (node->content && (setting->which & BACKING_SET_MTIME))
		node->content->last_write = 0;
	/* A mode is part of an ACL, and a new owner takes capabilities away. */
	if (setting->which & (BACKING_SET_MODE | BACKING_SET_UID | BACKING_SET_GID))
		change_forget_xattrs(node);
	change_end(node, kind_of(node, setting->which), error);
	if (!nothing_happened(error) && !outcome_is_unknown(error))
		change_settle(node);
	return error;
}

static int set_through(struct node *node, struct handle *handle, struct setting *setting)
{
	int error = pending_settle(node, NULL, false)
			    ?: change_prepare(node, kind_of(node, setting->which));

	if (!error && (setting->which & BACKING_SET_SIZE) && node_type(node) == S_IFREG)
		error = content_get(node, &setting->content);
	if (error)
		return error;
	error = apply(node, handle, setting);
	content_put(setting->content);
	return error;
}

static int set_attributes(struct node *node, struct handle *handle, struct setting *setting,
			  struct node_info *info)
{
	int error = node->tree->read_only
			    ? -EROFS
			    : defer_setattr(node, handle, setting->values, setting->which);

	if (error == WRITEBACK_THROUGH)
		error = going_through(node, set_through(node, handle, setting));
	fresh_describe(node, info);
	return error;
}

int node_setattr(struct node *node, struct handle *handle, const struct stat *values,
		 unsigned which, struct node_info *info)
{
	struct setting setting = { .values = values, .which = which };

	return locked(node->tree, set_attributes(node, handle, &setting, info));
}

bool node_has_set_id(struct node *node)
{
	return locked(node->tree, node->record.attributes.st_mode & (S_ISUID | S_ISGID));
}

/* R_OK, W_OK and X_OK are the bits of a mode's last digit. */
static bool grants(const struct node *node, int mode, unsigned digit)
{
	return ((node->record.attributes.st_mode >> (3 * digit)) & mode) == (unsigned)mode;
}

/* The backing mount is asked only where the mode alone does not grant the access. */
static int check_access(struct node *node, int mode)
{
	struct tree *tree = node->tree;
	bool owner_may = grants(node, mode, 2);
	struct op_target op;

	if (owner_may && (node->record.attributes.st_uid == geteuid() ||
			  (grants(node, mode, 1) && grants(node, mode, 0))))
		return 0;

	if (pending_is_ahead(node) && geteuid() == 0)
		return !(mode & X_OK) || node_type(node) == S_IFDIR ||
				       (node->record.attributes.st_mode &
					(S_IXUSR | S_IXGRP | S_IXOTH))
			       ? 0
			       : -EACCES;
	if (fresh_is_offline(tree) || pending_is_ahead(node))
		return owner_may ? 0 : -EACCES;

	int error = op_target_take(&op, node, NULL);

	if (error)
		return error;
	error = unlocked(tree, backing_access(tree->backing, &op.target, mode));
	op_target_release(&op);
	if (fresh_may_serve(tree, error))
		return owner_may ? 0 : -EACCES;
	return error;
}

int node_access(struct node *node, int mode)
{
	return locked(node->tree, check_access(node, mode));
}

static int fetch_link_text(struct node *node, char **text)
{
	struct tree *tree = node->tree;
	struct path_ref ref;
	int error = path_ref_take(&ref, node, NULL);

	if (error)
		return error;

	struct stat before = node->record.attributes;
	int64_t recheck = node->record.needs_recheck;

	node->record.needs_recheck = 0;
	version_note_read(node);
	error = unlocked(tree, writeback_readlink(tree->writeback, tree->backing, ref.path, text));
	path_ref_release(&ref);
	if (error)
		node->record.needs_recheck = recheck;
	else if (node->standing == NODE_CURRENT && version_is_current(node, &before) &&
		 meta_blob_put(tree->meta, node->id, META_BLOB_LINK_TEXT, *text, strlen(*text)) ==
			 0)
		node_mark(node, META_NODE_HAS_LINK_TEXT);
	return error;
}

static bool recall_link_text(const struct node *node, char **text)
{
	return (node->record.flags & META_NODE_HAS_LINK_TEXT) &&
	       meta_blob_get(node->tree->meta, node->id, META_BLOB_LINK_TEXT, text) >= 0;
}

/* Coarse times cannot tell a symlink from one of the same length that took its place. */
static int read_link(struct node *node, char **text)
{
	bool recheck = version_recheck_is_due(node);

	node->link_changed = false;
	if (!recheck && recall_link_text(node, text))
		return 0;

	int error = fetch_link_text(node, text);

	/* The caller may be a job, which leaves the kernel with the old text. */
	if (recheck && !error)
		tree_invalidate_node(node);
	if (fresh_may_serve(node->tree, error) && recall_link_text(node, text))
		return 0;
	if (!means_absent(error) && error != -EINVAL)
		return error;
	fresh_revalidate(node);
	return -ESTALE;
}

int node_readlink(struct node *node, char **text)
{
	return locked(node->tree, read_link(node, text));
}

static int get_state(struct node *node, enum copy_state *state)
{
	if (node_type(node) != S_IFREG)
		return -ENODATA;
	*state = node_copy_state(node);
	return 0;
}

int node_state(struct node *node, enum copy_state *state)
{
	return locked(node->tree, get_state(node, state));
}

int node_accesses(struct node *node, uint64_t *count)
{
	*count = locked(node->tree, node->record.accesses);
	return locked(node->tree, node_type(node)) == S_IFREG ? 0 : -ENODATA;
}
