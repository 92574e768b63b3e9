/* Making new names. */
#include "private.h"

#include <fcntl.h>
#include <string.h>

/* A name that is about to be made. */
struct birth {
	struct node *parent;
	const char *text;
	struct claim claim;
	struct place place;
};

static int birth_begin(struct birth *birth, struct node *parent, const char *text)
{
	*birth = (struct birth){ .parent = parent, .text = text };
	if (parent->tree->read_only)
		return -EROFS;

	int error = place_take(&birth->place, parent, text);

	if (error)
		return error;
	claim_take(&birth->claim, parent, text);
	change_begin(parent);
	return 0;
}

/* `node` is what the name now leads to, or NULL if that is not known. */
static void birth_end(struct birth *birth, struct node *node, int error)
{
	struct node *parent = birth->parent;
	struct meta_entry old;

	if (node) {
		if (entry_get(parent, birth->text, &old) < 0)
			old.id = 0;
		node->record.entries++;
		node_save(node);
		entry_set(parent, birth->text, node);
		entry_release(parent->tree, &old, false);
	} else if (!nothing_happened(error)) {
		entry_distrust(parent, birth->text, META_ENTRY_EXPIRED);
		if (error == -EEXIST || outcome_is_unknown(error))
			tree_tell_name_changed(parent, birth->text);
	}
	change_end(parent, CHANGE_METADATA, error);
	claim_release(&birth->claim);
	place_release(&birth->place);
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

static int make(struct node *parent, const char *text, const struct backing_creation *what,
		struct node_info *info)
{
	struct tree *tree = parent->tree;
	struct stat attributes;
	struct birth birth;
	int error = birth_begin(&birth, parent, text);

	if (error)
		return error;
	error = unlocked(tree, backing_make(tree->backing, birth.place.path, what, &attributes));

	struct node *node = error ? NULL : new_node(tree, &attributes);

	/* Some servers rewrite a symlink's text, which shows in its length. */
	if (node && what->link_text && attributes.st_size == (off_t)strlen(what->link_text))
		remember_link_text(node, what->link_text);
	birth_end(&birth, node, error);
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

/* Takes `file`. */
static int open_created(struct node *node, struct backing_file *file, struct opening *opening)
{
	struct content *content = NULL;
	int error = content_get(node, &content);
	struct handle *handle = error ? NULL : handle_new(content, opening->flags);

	if (handle)
		descriptor_adopt(handle->writer.access == O_RDONLY ? &content->reader
								   : &handle->writer,
				 file);
	else
		backing_file_put(file);
	content_put(content);
	opening->handle = handle;
	return handle ? 0 : -ENOMEM;
}

static int expose_created(struct node *parent, const char *text, struct node *node,
			  struct opening *opening, struct node_info *info)
{
	int error = lookup_expose(parent, text, node, info);

	if (error) {
		handle_free(opening->handle);
		return error;
	}
	rules_note_open(node->content);
	content_assign_partition(node->content, opening->user);
	node->content->pages_serial = copy_status(node->content->copy).serial;
	descriptors_trim(node->tree, true);
	return 0;
}

static int create(struct node *parent, const char *text, const struct backing_creation *what,
		  struct opening *opening, struct node_info *info)
{
	struct tree *tree = parent->tree;
	struct backing_file *file = NULL;
	struct stat attributes;
	struct birth birth;
	int error = birth_begin(&birth, parent, text);

	if (error)
		return error;
	error = unlocked(tree,
			 backing_open_new(tree->backing, birth.place.path,
					  opening->flags & O_ACCMODE, what, &file, &attributes));

	struct node *node = error ? NULL : new_node(tree, &attributes);

	birth_end(&birth, node, error);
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
	return locked(parent->tree, create(parent, name, what, opening, info));
}

static int link_on_backing(struct node *node, struct node *parent, const char *text)
{
	struct tree *tree = parent->tree;
	struct birth birth;
	struct aim aim;
	int error = node_name(node) ? place_await_both(node, parent) : 0;

	if (!error)
		error = aim_take(&aim, node, NULL);
	if (error)
		return error;
	error = birth_begin(&birth, parent, text);
	if (!error) {
		change_begin(node);
		error = unlocked(tree, backing_link(tree->backing, &aim.target, birth.place.path));
		node->record.attributes.st_nlink += !error;
		change_end(node, CHANGE_METADATA, error);
		birth_end(&birth, !error && node->standing == NODE_CURRENT ? node : NULL, error);
	}
	aim_release(&aim);
	return error;
}

static int make_link(struct node *node, struct node *parent, const char *text,
		     struct node_info *info)
{
	int error = change_prepare(node, CHANGE_METADATA);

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

	/* It was changed from outside, but the link is made: ESTALE would have it made again. */
	error = unlocked(parent->tree, node_lookup(parent, text, info));
	return error || info->number ? error : -ENOENT;
}

int node_link(struct node *node, struct node *parent, const char *name, struct node_info *info)
{
	return locked(parent->tree, make_link(node, parent, name, info));
}
