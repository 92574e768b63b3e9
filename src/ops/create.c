/* Making new names. */
#include <larder/ops/ops.h>

#include <fcntl.h>
#include <string.h>

#include <larder/tree/internal/alias.h>
#include <larder/tree/internal/change.h>
#include <larder/tree/internal/content.h>
#include <larder/tree/internal/descriptor.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/lookup.h>
#include <larder/tree/internal/opener.h>
#include <larder/tree/internal/path_ref.h>
#include <larder/tree/internal/rules.h>
#include <larder/tree/internal/state.h>

#include "defer.h"
#include "open.h"

/* A name that is about to be made. */
struct new_name {
	struct node *parent;
	const char *text;
	struct claim claim;
	struct path_ref ref;
};

static int new_name_begin(struct new_name *new_name, struct node *parent, const char *text)
{
	*new_name = (struct new_name){ .parent = parent, .text = text };
	if (parent->tree->read_only)
		return -EROFS;

	int error = path_ref_take(&new_name->ref, parent, text);

	if (error)
		return error;
	/* A directory above the name has been renamed since the caller settled it. */
	if (!writeback_is_settled(parent->tree->writeback, new_name->ref.path)) {
		path_ref_release(&new_name->ref);
		return -ESTALE;
	}
	claim_take(&new_name->claim, parent, text);
	change_begin(parent);
	return 0;
}

/* `node` is what the name now leads to, or NULL if that is not known. */
static void record_name(struct node *parent, const char *text, struct node *node, int error)
{
	struct meta_entry old;

	if (node) {
		if (entry_get(parent, text, &old) < 0)
			old.id = 0;
		node->record.entries++;
		node_save(node);
		entry_set(parent, text, node);
		entry_release(parent->tree, &old, false);
	} else if (!nothing_happened(error)) {
		entry_distrust(parent, text, META_ENTRY_EXPIRED);
		if (error == -EEXIST || outcome_is_unknown(error))
			tree_invalidate_name(parent, text);
	}
}

static void new_name_end(struct new_name *new_name, struct node *node, int error)
{
	struct node *parent = new_name->parent;

	record_name(parent, new_name->text, node, error);
	change_end(parent, CHANGE_METADATA, error);
	if (!error)
		pending_touch_directory(parent);
	claim_release(&new_name->claim);
	path_ref_release(&new_name->ref);
}

/* SFTP has no code for a name that exists, so sshfs says EPERM if another machine was quicker. */
static int clarify_refusal(const struct new_name *new_name, int error)
{
	struct tree *tree = new_name->parent->tree;
	struct stat found;

	if (error != -EPERM || !tree->remote)
		return error;
	return fresh_stat(tree, new_name->ref.path, false, &found) == 0 ? -EEXIST : error;
}

static struct node *new_node(struct tree *tree, const struct stat *attributes)
{
	int64_t now = tree_now(tree);
	struct meta_node record = { .attributes = *attributes, .checked = now, .known_since = now };

	if (S_ISDIR(attributes->st_mode))
		record.listed = now;
	return node_new(tree, meta_new_id(tree->meta), &record);
}

static void remember_link_text(struct node *node, const char *text)
{
	if (meta_blob_put(node->tree->meta, node->id, META_BLOB_LINK_TEXT, text, strlen(text)) == 0)
		node->record.flags |= META_NODE_HAS_LINK_TEXT;
}

/* Gives the new node with a reference, unless there is an error or no memory. */
static int make_deferred(struct node *parent, const char *text, const struct backing_creation *what,
			 struct node **node)
{
	struct stat attributes;
	int error = defer_make(parent, text, what, &attributes);

	*node = error ? NULL : new_node(parent->tree, &attributes);
	if (*node) {
		(*node)->record.flags |=
			META_NODE_HAS_XATTRS | META_NODE_XATTRS_CURRENT | META_NODE_XATTRS_EMPTY;
		(*node)->record.xattrs_checked = (*node)->record.checked;
	}
	if (*node && S_ISDIR(what->mode))
		pending_keep_ctime(*node);
	if (*node && what->link_text)
		remember_link_text(*node, what->link_text);
	if (!error || error == -EIO || error == -EEXIST)
		record_name(parent, text, *node, error);
	return error;
}

static int make_through(struct node *parent, const char *text, const struct backing_creation *what,
			struct node **node)
{
	struct tree *tree = parent->tree;
	struct stat attributes;
	struct new_name new_name;
	int error = pending_settle(parent, text, true) ?: new_name_begin(&new_name, parent, text);

	if (error)
		return error;
	error = unlocked(tree, backing_make(tree->backing, new_name.ref.path, what, &attributes));
	error = clarify_refusal(&new_name, error);
	*node = error ? NULL : new_node(tree, &attributes);
	/* Some servers rewrite a symlink's text, which shows in its length. */
	if (*node && what->link_text && attributes.st_size == (off_t)strlen(what->link_text))
		remember_link_text(*node, what->link_text);
	new_name_end(&new_name, *node, error);
	return error;
}

static int make(struct node *parent, const char *text, const struct backing_creation *what,
		struct node_info *info)
{
	struct node *node;
	int error = make_deferred(parent, text, what, &node);

	if (error == WRITEBACK_THROUGH)
		error = make_through(parent, text, what, &node);
	if (node)
		alias_probe(parent, text);
	if (!error)
		error = node ? lookup_expose(parent, text, node, info) : -ENOMEM;
	node_put(node);
	return error;
}

int node_make(struct node *parent, const char *name, const struct backing_creation *what,
	      struct node_info *info)
{
	return locked(parent->tree, make(parent, name, what, info));
}

/* Takes over the reference to `file`, which is NULL if the creation was deferred. */
static int open_created(struct node *node, struct backing_file *file, struct opening *opening)
{
	struct content *content = NULL;
	int error = content_get(node, &content);
	struct handle *handle = error ? NULL : handle_new(content, opening->flags);

	if (handle && file)
		descriptor_adopt(handle->writer.access == O_RDONLY ? &content->reader
								   : &handle->writer,
				 file);
	else
		backing_file_put(file);
	/* An object store's client uploads even an empty file only when it is flushed. */
	if (handle && handle->writer.file && backing_reads_in_order(node->tree->backing))
		handle->writer.writes++;
	content_put(content);
	opening->handle = handle;
	return handle ? 0 : -ENOMEM;
}

static int expose_created(struct node *parent, const char *text, struct node *node,
			  struct opening *opening, struct node_info *info)
{
	alias_probe(parent, text);

	int error = lookup_expose(parent, text, node, info);

	if (error) {
		handle_free(opening->handle);
		return error;
	}
	opening->handle->through |= !defer_applies(node, NULL);
	opener_note(opening->handle);
	rules_note_open(node->content);
	content_assign_partition(node->content, opening->user);
	node->content->pages_serial = copy_status(node->content->copy).serial;
	descriptors_trim(node->tree, true);
	return 0;
}

static int access_flags(const struct opening *opening)
{
	return opening->flags &
	       ((opening->flags & O_ACCMODE) == O_RDONLY ? 0 : O_ACCMODE | O_APPEND);
}

static int create_through(struct node *parent, const char *text,
			  const struct backing_creation *what, int flags,
			  struct backing_file **file, struct node **node)
{
	struct tree *tree = parent->tree;
	struct stat attributes;
	struct new_name new_name;
	int error = pending_settle(parent, text, true) ?: new_name_begin(&new_name, parent, text);

	if (error)
		return error;
	error = unlocked(tree, backing_open_new(tree->backing, new_name.ref.path, flags, what, file,
						&attributes));
	error = clarify_refusal(&new_name, error);
	*node = error ? NULL : new_node(tree, &attributes);
	new_name_end(&new_name, *node, error);
	return error;
}

static int create(struct node *parent, const char *text, const struct backing_creation *what,
		  struct opening *opening, struct node_info *info)
{
	struct backing_file *file = NULL;
	struct node *node = NULL;
	int error = opening->flags & O_DSYNC ? WRITEBACK_THROUGH
					     : make_deferred(parent, text, what, &node);

	if (error == WRITEBACK_THROUGH)
		error = create_through(parent, text, what, access_flags(opening), &file, &node);
	if (!node) {
		backing_file_put(file);
		/* The kernel must look again, and judge for itself who may open what is there. */
		if (error == -EEXIST && !(opening->flags & O_EXCL))
			return -ESTALE;
		return error ? error : -ENOMEM;
	}
	error = open_created(node, file, opening);
	if (!error)
		error = expose_created(parent, text, node, opening, info);
	node_put(node);
	return error;
}

int node_create(struct node *parent, const char *name, const struct backing_creation *what,
		struct opening *opening, struct node_info *info)
{
	lock_acquire(&parent->tree->lock);
	int error = create(parent, name, what, opening, info);

	open_note_result(parent->tree, opening, error);
	lock_release(&parent->tree->lock);
	return error;
}

static int link_on_backing(struct node *node, struct node *parent, const char *text)
{
	struct tree *tree = parent->tree;
	struct new_name new_name;
	struct op_target op;
	int error = node_name(node) ? path_ref_await_both(node, parent) : 0;

	if (!error)
		error = op_target_take(&op, node, NULL);
	if (error)
		return error;
	error = new_name_begin(&new_name, parent, text);
	if (!error) {
		change_begin(node);
		error = unlocked(tree, backing_link(tree->backing, &op.target, new_name.ref.path));
		error = clarify_refusal(&new_name, error);
		node->record.attributes.st_nlink += !error;
		change_end(node, CHANGE_METADATA, error);
		new_name_end(&new_name, !error && node->standing == NODE_CURRENT ? node : NULL,
			     error);
	}
	op_target_release(&op);
	return error;
}

static int link_through(struct node *node, struct node *parent, const char *text,
			struct node_info *info)
{
	int error = pending_settle(node, NULL, false)
			    ?: pending_settle(parent, text, true)
			    ?: change_prepare(node, CHANGE_METADATA);

	if (!error && node->standing != NODE_CURRENT)
		error = node->standing == NODE_REMOVED ? -ENOENT : -ESTALE;
	if (!error)
		error = link_on_backing(node, parent, text);
	if (error)
		return error;
	change_settle(node);
	if (!node->tree->stable_inodes && node->record.attributes.st_nlink < node->record.entries)
		node_mark(node, META_NODE_OWN_LINKS);
	if (node->standing == NODE_CURRENT)
		return lookup_expose(parent, text, node, info);

	/*
	 * The file was changed from outside, but the link exists: ESTALE would have the kernel make
	 * it again.
	 */
	error = unlocked(parent->tree, node_lookup(parent, text, NULL, info));
	return error || info->nodeid ? error : -ENOENT;
}

static int make_link(struct node *node, struct node *parent, const char *text,
		     struct node_info *info)
{
	int error = defer_link(node, parent, text);

	if (error == WRITEBACK_THROUGH)
		return going_through(node, link_through(node, parent, text, info));
	if (!error || error == -EIO || error == -EEXIST)
		record_name(parent, text, error ? NULL : node, error);
	return error ? error : lookup_expose(parent, text, node, info);
}

int node_link(struct node *node, struct node *parent, const char *name, struct node_info *info)
{
	return locked(parent->tree, make_link(node, parent, name, info));
}
