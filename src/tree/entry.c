/* Directory entries: in the database, and in RAM while their nodes are. */
#include <larder/tree/internal/entry.h>

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include <larder/tree/internal/alias.h>

static uint64_t key_of(const struct node *parent, const char *text)
{
	return XXH3_64bits_withSeed(text, strlen(text), parent->id);
}

static struct name *find(const struct node *parent, const char *text)
{
	struct table_link *link = table_find(&parent->tree->names, key_of(parent, text));

	for (; link; link = table_find_next(link)) {
		struct name *name = container_of(link, struct name, link);

		if (name->parent == parent && strcmp(name->text, text) == 0)
			return name;
	}
	return NULL;
}

struct node *name_free(struct name *name)
{
	struct node *parent = name->parent;

	assert_locked(&name->parent->tree->lock);
	table_remove(&parent->tree->names, &name->link);
	list_remove(&name->node_link);
	free(name);
	return parent;
}

static struct name *name_new(struct node *parent, const char *text, const struct meta_entry *entry,
			     struct node *node)
{
	size_t size = strlen(text) + 1;
	struct name *name = malloc(sizeof(*name) + size);

	assert(node->standing == NODE_CURRENT);
	if (!name)
		return NULL;
	name->entry = *entry;
	name->parent = node_get(parent);
	name->node = node;
	memcpy(name->text, text, size);
	list_prepend(&node->names, &name->node_link);
	table_insert(&parent->tree->names, &name->link, key_of(parent, text));
	return name;
}

bool name_restore(struct node *parent, const char *text, struct node *node)
{
	struct meta_entry entry;

	assert_locked(&parent->tree->lock);
	return entry_get(parent, text, &entry) == 0 && entry.id == node->id &&
	       name_new(parent, text, &entry, node);
}

int name_attach(struct node *parent, const char *text, struct node *node)
{
	assert_locked(&parent->tree->lock);

	struct name *name = find(parent, text);

	if (node->standing != NODE_CURRENT || (name && name->node != node))
		return -ESTALE;
	if (name) {
		list_remove(&name->node_link);
		list_prepend(&node->names, &name->node_link);
		return 0;
	}

	struct meta_entry entry;

	/* Where the database has failed, this is all that is known of the entry. */
	if (entry_get(parent, text, &entry) < 0 || entry.id != node->id)
		entry = (struct meta_entry){ .id = node->id,
					     .checked = node->record.checked,
					     .type = node_type(node) };
	return name_new(parent, text, &entry, node) ? 0 : -ENOMEM;
}

int entry_get(struct node *parent, const char *text, struct meta_entry *entry)
{
	assert_locked(&parent->tree->lock);

	struct tree *tree = parent->tree;
	const struct name *name = find(parent, text);

	if (name) {
		*entry = name->entry;
		return 0;
	}

	int error = meta_entry_get(tree->meta, parent->id, text, entry);

	if (!error &&
	    (entry->checked <= meta_trusted_since(tree->meta) || entry->checked > tree_now(tree)))
		entry->checked = 0;
	return error;
}

void entry_put(struct node *parent, const char *text, const struct meta_entry *entry)
{
	assert_locked(&parent->tree->lock);

	struct name *name = find(parent, text);

	parent->entry_changes++;
	if (name && name->entry.id == entry->id)
		name->entry = *entry;
	else if (name)
		node_put(name_free(name));
	if (parent->standing == NODE_CURRENT)
		meta_entry_put(parent->tree->meta, parent->id, text, entry);
	alias_note_entry(parent, text, entry->id);
}

void entry_delete(struct node *parent, const char *text)
{
	assert_locked(&parent->tree->lock);

	struct name *name = find(parent, text);

	parent->entry_changes++;
	meta_entry_delete(parent->tree->meta, parent->id, text);
	alias_note_entry(parent, text, false);
	if (name)
		node_put(name_free(name));
}

void entry_release(struct tree *tree, const struct meta_entry *entry, bool by_us)
{
	struct node *node;

	assert_locked(&tree->lock);
	if (!entry->id)
		return;
	if (node_load(tree, entry->id, &node) < 0) {
		copy_drop(tree->store, entry->id);
		return;
	}
	node_lose_entry(node, by_us);
	node_put(node);
}

/* Absence is recorded too, or a listing that was under way would bring the name back. */
void entry_set(struct node *parent, const char *text, const struct node *node)
{
	assert_locked(&parent->tree->lock);

	struct meta_entry entry = { .checked = tree_now(parent->tree) };

	if (node) {
		entry.id = node->id;
		entry.type = node_type(node);
	}
	entry_put(parent, text, &entry);
}

void entry_distrust(struct node *parent, const char *text, enum meta_entry_flag flag)
{
	struct meta_entry entry;

	assert_locked(&parent->tree->lock);
	if (entry_get(parent, text, &entry) < 0)
		entry = (struct meta_entry){ 0 };
	entry.flags |= flag;
	entry.checked = tree_now(parent->tree);
	entry_put(parent, text, &entry);
}

void claim_take(struct claim *claim, struct node *parent, const char *text)
{
	assert_locked(&parent->tree->lock);
	*claim = (struct claim){ .parent = parent, .text = text };
	list_append(&parent->tree->claims, &claim->link);
}

void claim_release(struct claim *claim)
{
	assert_locked(&claim->parent->tree->lock);
	list_remove(&claim->link);
	tree_signal(claim->parent->tree);
}

bool name_is_claimed(const struct node *parent, const char *text)
{
	const struct claim *claim;

	assert_locked(&parent->tree->lock);
	list_for_each(claim, &parent->tree->claims, link)
		if (claim->parent == parent && strcmp(claim->text, text) == 0)
			return true;
	return false;
}

int entry_scan_after(const struct node *directory, const char *after, meta_entry_visitor *visit,
		     void *context)
{
	assert_locked(&directory->tree->lock);
	return meta_entry_scan_after(directory->tree->meta, directory->id, after, visit, context);
}
