/* Taking in what the backing mount says: which file a name leads to, and whether it has changed. */
#include <larder/tree/internal/observe.h>

#include <fcntl.h>

#include <larder/tree/internal/content.h>
#include <larder/tree/internal/descriptor.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/path_ref.h>
#include <larder/tree/internal/pending.h>
#include <larder/tree/internal/rules.h>
#include <larder/tree/internal/version.h>

#define DERIVED_FLAGS (META_NODE_HAS_LINK_TEXT | META_NODE_XATTRS_CURRENT)
#define PENDING_FLAGS (META_NODE_EXPIRED | META_NODE_TYPE_ONLY | META_NODE_TOUCHED)

static bool is_type_only(const struct node *node)
{
	return node->record.flags & META_NODE_TYPE_ONLY;
}

static bool has_links(const struct stat *found)
{
	return !S_ISDIR(found->st_mode) && found->st_nlink > 1;
}

/* Whether the difference, if there is one, comes from our own changes. */
static bool is_accounted_for(const struct node *node, const struct stat *found)
{
	if (version_is_current(node, found))
		return true;
	if (writeback_holds(found) || writeback_holds(&node->record.attributes))
		return writeback_holds(found) && writeback_holds(&node->record.attributes) &&
		       found->st_ino == node->record.attributes.st_ino;
	if (version_is_of_other_inode(node, found))
		return false;
	if (node->edited)
		return node->content || found->st_size == node->record.attributes.st_size;
	return node->restamping && version_has_same_bytes(node, found);
}

static void index_links(struct node *node, const struct stat *found)
{
	struct meta *meta = node->tree->meta;

	if (has_links(found) && node->standing == NODE_CURRENT &&
	    meta_inode_get(meta, found->st_ino) != node->id)
		meta_inode_put(meta, found->st_ino, node->id);
}

static void adopt(struct node *node, const struct stat *found, int64_t asked)
{
	struct meta_node *record = &node->record;
	bool differs = is_type_only(node) || !version_is_current(node, found);

	assert(!node->changes);
	if (node_type(node) == S_IFREG && !is_type_only(node) && (differs || node->edited))
		content_restamp(node, found);
	if (differs && !node->edited && !node->restamping) {
		record->flags &= ~DERIVED_FLAGS;
		/* The senders change a directory without telling the tree. */
		node->shown.mode = S_ISDIR(found->st_mode) ? node->shown.mode : 0;
		record->known_since = asked;
		record->needs_recheck = 0;
	} else if (differs) {
		record->flags &= ~META_NODE_HAS_LINK_TEXT;
	}
	if (differs && S_ISLNK(found->st_mode) && node->lookups) {
		node->link_changed = true;
		tree_invalidate_node(node);
	}
	node->edited = node->edited && descriptors_are_unflushed(node);
	node->restamping = false;
	record->attributes = *found;
	record->checked = asked;
	record->flags &= ~PENDING_FLAGS;
	index_links(node, found);
	/* A new node is saved with its first entry. */
	if (record->entries || node->lookups)
		node_save(node);
}

/* Whether the bytes that were fetched may be partly those of the new version. */
static bool may_be_mixed(const struct node *node, const struct stat *found)
{
	return node->content->unconfirmed && !version_has_same_bytes(node, found) &&
	       !version_is_of_other_inode(node, found);
}

void observe_retire(struct node *node, const struct stat *found)
{
	struct content *content = node->content;
	const struct name *name;

	assert_locked(&node->tree->lock);
	miss_note_change(node);
	if (content && found && may_be_mixed(node, found))
		content_go_live(content);
	if (content && found && version_has_grown(node, found))
		node->record.flags |= META_NODE_VOLATILE;
	if (content && list_empty(&content->retired_link))
		list_append(&node->tree->retired, &content->retired_link);
	list_for_each(name, &node->names, node_link)
		if (fresh_name_life(name->parent, &name->entry, node))
			tree_invalidate_name(name->parent, name->text);
	node_mark(node, META_NODE_EXPIRED);
	node_detach(node, NODE_RETIRED);
}

static bool is_outdated(const struct node *node, int64_t asked)
{
	return node->changes || asked < node->record.checked;
}

static bool must_retire(const struct node *node, const struct stat *found)
{
	return node_type(node) == S_IFREG && !is_type_only(node) && !is_accounted_for(node, found);
}

void observe_node(struct node *node, const struct stat *found, int64_t asked)
{
	assert_locked(&node->tree->lock);
	if (is_outdated(node, asked))
		return;
	if (!must_retire(node, found))
		adopt(node, found, asked);
	else if (node->standing == NODE_CURRENT)
		observe_retire(node, found);
}

static struct node *create(struct tree *tree, uint64_t id, const struct stat_result *answer,
			   const struct meta_node *inherited)
{
	struct node *node = node_new(tree, id, inherited);

	if (!node)
		return NULL;
	node->record.flags |= META_NODE_TYPE_ONLY;
	node->record.attributes = *answer->found;
	if (!answer->type_only)
		adopt(node, answer->found, answer->asked);
	return node;
}

/*
 * Applies an answer to a node. Takes over the reference to `node`, and returns one to the node that
 * is current afterwards.
 */
static struct node *update(struct node *node, const struct stat_result *answer)
{
	/* While writes are unflushed, only their own descriptor knows the size and mtime. */
	if (answer->type_only || is_outdated(node, answer->asked) ||
	    descriptors_are_unflushed(node))
		return node;

	/* File handles must not lead to a replacement, but a live inode must keep its generation.
	 */
	bool replaced = !is_type_only(node) && version_is_of_other_inode(node, answer->found);

	if (!must_retire(node, answer->found)) {
		if (replaced && !node->lookups)
			node->record.generation = 0;
		adopt(node, answer->found, answer->asked);
		return node;
	}
	observe_retire(node, answer->found);

	struct meta_node inherited = node->record;

	if (replaced)
		inherited.generation = 0;

	struct node *successor = create(node->tree, node->id, answer, &inherited);

	/* With no file open, a getattr that still reaches the old node is about the name. */
	if (!node->content)
		node->record.attributes = *answer->found;
	node_put(node);
	return successor;
}

/* Whether a node of the id, current or retired, has a handle with this access. */
static bool id_has_handle(const struct node *node, int access)
{
	const struct content *content;

	list_for_each(content, &node->tree->retired, retired_link)
		if (content->node->id == node->id && content_has_handle(content, access))
			return true;
	return node->content && content_has_handle(node->content, access);
}

/*
 * Whether a reader has the old bytes of a file that was replaced or truncated. A program such as
 * tail -F reopens the name only if it sees another inode number there. A writer, though, may still
 * change the file at the name, and finds its node by the id.
 */
static bool leaves_reader_behind(const struct node *node, const struct stat_result *answer)
{
	bool replaced = version_is_of_other_inode(node, answer->found);

	if (node_type(node) != S_IFREG || answer->type_only || is_type_only(node) ||
	    node->record.entries > 1 || node_is_changing(node) || is_outdated(node, answer->asked))
		return false;
	return (replaced || answer->found->st_size < node->record.attributes.st_size) &&
	       id_has_handle(node, O_RDONLY) && (replaced || !id_has_handle(node, O_WRONLY));
}

/* A file keeps its id when it is replaced, unless others could still mean the old one by it. */
static bool may_continue(const struct node *node, const struct stat_result *answer)
{
	const struct stat *found = answer->found;
	bool changing = node->changes || node->edited;

	if (node_type(node) != (found->st_mode & S_IFMT))
		return false;
	if (answer->type_only || is_type_only(node) || S_ISDIR(found->st_mode))
		return true;
	if (found->st_rdev != node->record.attributes.st_rdev)
		return false;
	if (node->record.entries <= 1 && !changing)
		return true;
	if (node->tree->stable_inodes)
		return !version_is_of_other_inode(node, found);
	return is_outdated(node, answer->asked) || changing || is_accounted_for(node, found);
}

/* Where inode numbers are made up, two names are one file only if all else agrees as well. */
static struct node *load_by_inode(struct tree *tree, const struct stat_result *answer)
{
	const struct stat *found = answer->found;
	struct node *node;

	if (answer->type_only ||
	    !(has_links(found) || (tree->nameless && !S_ISDIR(found->st_mode))))
		return NULL;

	uint64_t id = meta_inode_get(tree->meta, found->st_ino);

	if (!id || node_load(tree, id, &node) < 0)
		return NULL;
	if (node_type(node) == (found->st_mode & S_IFMT) &&
	    node->record.attributes.st_ino == found->st_ino &&
	    (has_links(found) || node->nameless) &&
	    (tree->stable_inodes || node->changes || is_accounted_for(node, found)))
		return node;
	node_put(node);
	return NULL;
}

static struct node *load_by_entry(struct tree *tree, const struct meta_entry *entry,
				  struct stat_result *answer)
{
	struct node *node;

	if (!entry->id || (entry->flags & META_ENTRY_UNSURE) ||
	    node_load(tree, entry->id, &node) < 0)
		return NULL;
	/* The backing mount takes these links for separate files, and may lag on some. */
	if (answer->listed && (node->record.flags & META_NODE_OWN_LINKS) &&
	    !version_is_current(node, answer->found))
		answer->type_only = true;
	if (leaves_reader_behind(node, answer))
		observe_retire(node, answer->found);
	else if (may_continue(node, answer))
		return node;
	node_put(node);
	return NULL;
}

static struct node *identify(struct tree *tree, const struct meta_entry *entry,
			     struct stat_result answer)
{
	struct node *node = load_by_inode(tree, &answer);

	if (!node)
		node = load_by_entry(tree, entry, &answer);
	if (node)
		return update(node, &answer);
	return create(tree, meta_new_id(tree->meta), &answer, &(struct meta_node){ 0 });
}

static int take_presence(struct node *parent, const char *text, const struct meta_entry *old,
			 const struct stat_result *answer, struct node **result)
{
	struct node *node = identify(parent->tree, old, *answer);

	if (!node)
		return -ENOMEM;
	if (node->id != old->id) {
		node->record.entries++;
		node_save(node);
		if (fresh_name_life(parent, old, NULL) && answer->listed)
			tree_invalidate_name(parent, text);
	}
	/* The time of a listing stands for all the entries that it left as they were. */
	if (node->id != old->id || old->flags || !answer->listed)
		entry_put(parent, text,
			  &(struct meta_entry){ node->id, answer->asked, node_type(node), 0 });
	if (node->id != old->id) {
		rules_note_replacement(parent, text, old->id, node);
		entry_release(parent->tree, old, false);
	}
	*result = node;
	return 0;
}

static void take_absence(struct node *parent, const char *text, const struct meta_entry *old,
			 const struct stat_result *answer)
{
	if (old->id && fresh_name_life(parent, old, NULL))
		tree_invalidate_name(parent, text);
	if (answer->listed)
		entry_delete(parent, text);
	else
		entry_put(parent, text, &(struct meta_entry){ .checked = answer->asked });
	entry_release(parent->tree, old, false);
}

int observe_name(struct node *parent, const char *text, const struct stat_result *answer,
		 struct node **node)
{
	struct meta_entry old;

	assert_locked(&parent->tree->lock);
	*node = NULL;
	if (parent->standing != NODE_CURRENT)
		return -ESTALE;
	if (name_is_claimed(parent, text))
		return -EAGAIN;
	if (entry_get(parent, text, &old) < 0)
		old = (struct meta_entry){ 0 };

	if (MAX(old.checked, fresh_listed(parent)) > answer->asked) {
		if (old.flags)
			return -EAGAIN;
		if (!old.id || node_load(parent->tree, old.id, node) == 0)
			return 0;
	}
	if (answer->found)
		return take_presence(parent, text, &old, answer, node);
	take_absence(parent, text, &old, answer);
	return 0;
}

void observe_path(struct node *node, const struct path_ref *ref, const struct stat *found,
		  int64_t asked)
{
	struct node *current;

	assert_locked(&node->tree->lock);
	if (ref->depth == 1) {
		if (found)
			observe_node(node, found, asked);
		return;
	}
	if (observe_name(ref->nodes[1], path_ref_name(ref),
			 &(struct stat_result){ .found = found, .asked = asked }, &current) == 0)
		node_put(current);
}
