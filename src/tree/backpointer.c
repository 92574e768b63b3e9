/* Finding a file from its id alone, which is all that the engine and the store know of it. */
#include <larder/tree/internal/backpointer.h>

#include <endian.h>
#include <stdlib.h>
#include <string.h>

#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/lookup.h>

#define MAX_DEPTH 1024

struct backpointer {
	char bytes[sizeof(uint64_t) + NAME_MAX];
	size_t length;
};

static bool encode(const struct node *node, struct backpointer *record)
{
	const struct name *name = node_name(node);
	uint64_t parent = htole64(name->parent->id);
	size_t length = strlen(name->text);

	if (length > NAME_MAX)
		return false;
	memcpy(record->bytes, &parent, sizeof(parent));
	memcpy(record->bytes + sizeof(parent), name->text, length);
	record->length = sizeof(parent) + length;
	return true;
}

static bool write_backpointer(struct node *node)
{
	struct backpointer record;

	node->backpointer_verified =
		encode(node, &record) &&
		meta_blob_put(node->tree->meta, node->id, META_BLOB_BACKPOINTER, record.bytes,
			      record.length) == 0;
	if (!node->backpointer_verified)
		return false;
	/* The same write then readies the file for the kernel, whose first lookup needs none. */
	if (!node->lookups)
		nodeid_draw_generation(node);
	node_mark(node, META_NODE_HAS_BACKPOINTER);
	return true;
}

/* A crash in the middle of a rename leaves the old backpointer. */
bool backpointer_verify(struct node *node)
{
	struct backpointer record;
	char *bytes = NULL;

	assert_locked(&node->tree->lock);
	backpointer_save(node);
	if (node->backpointer_verified || !encode(node, &record))
		return node->backpointer_verified;

	ssize_t length = meta_blob_get(node->tree->meta, node->id, META_BLOB_BACKPOINTER, &bytes);

	node->backpointer_verified =
		length == (ssize_t)record.length && memcmp(bytes, record.bytes, length) == 0;
	free(bytes);
	return node->backpointer_verified || write_backpointer(node);
}

void backpointer_save(struct node *node)
{
	assert_locked(&node->tree->lock);
	while (node_name(node) && !(node->record.flags & META_NODE_HAS_BACKPOINTER) &&
	       write_backpointer(node))
		node = node_name(node)->parent;
}

void backpointer_relink(struct node *node)
{
	assert_locked(&node->tree->lock);
	if (!(node->record.flags & META_NODE_HAS_BACKPOINTER))
		return;
	meta_blob_delete(node->tree->meta, node->id, META_BLOB_BACKPOINTER);
	node->record.flags &= ~META_NODE_HAS_BACKPOINTER;
	node->backpointer_verified = false;
	backpointer_save(node);
}

void backpointer_update(struct node *node)
{
	assert_locked(&node->tree->lock);
	if ((node->record.flags & META_NODE_HAS_BACKPOINTER) && write_backpointer(node))
		backpointer_save(node_name(node)->parent);
}

int resolve_child(struct node *parent, const char *text, struct node **node)
{
	assert_locked(&parent->tree->lock);

	int64_t life;
	int error = lookup_recall(parent, text, node, &life);

	if (!error)
		error = *node ? name_attach(parent, text, *node) : -ENOENT;
	if (!error)
		return 0;
	node_put(*node);
	*node = NULL;
	return error;
}

static int resolve(struct tree *tree, uint64_t id, unsigned depth, struct node **node);

/* The recorded parent, with a reference, and the name in it, for the caller to free. */
static int resolve_parent(struct tree *tree, uint64_t id, unsigned depth, struct node **parent,
			  char **text)
{
	uint64_t parent_id;
	ssize_t length = meta_blob_get(tree->meta, id, META_BLOB_BACKPOINTER, text);

	if (length < 0)
		return (int)length;

	int error = length > (ssize_t)sizeof(parent_id) && depth < MAX_DEPTH ? 0 : -ELOOP;

	if (!error) {
		memcpy(&parent_id, *text, sizeof(parent_id));
		memmove(*text, *text + sizeof(parent_id), length + 1 - sizeof(parent_id));
		error = resolve(tree, le64toh(parent_id), depth + 1, parent);
	}
	if (error)
		free(*text);
	return error;
}

static int resolve(struct tree *tree, uint64_t id, unsigned depth, struct node **node)
{
	struct node *parent = NULL;
	char *text = NULL;

	*node = node_find(tree, id);
	if (*node && (*node == tree->root || node_name(*node))) {
		node_use(*node);
		return 0;
	}

	int error = resolve_parent(tree, id, depth, &parent, &text);

	if (error)
		return error;
	error = resolve_child(parent, text, node);
	node_put(parent);
	free(text);
	if (error || (*node)->id == id)
		return error;
	node_put(*node);
	return -ENOENT;
}

void backpointer_restore_name(struct node *node)
{
	struct node *parent = NULL;
	char *text = NULL;

	assert_locked(&node->tree->lock);
	if (resolve_parent(node->tree, node->id, 0, &parent, &text) != 0)
		return;
	if (!node_name(node))
		node->backpointer_verified = name_restore(parent, text, node);
	node_put(parent);
	free(text);
}

int resolve_id(struct tree *tree, uint64_t id, struct node **node)
{
	assert_locked(&tree->lock);
	return resolve(tree, id, 0, node);
}

static int find_path(struct tree *tree, uint64_t id, char **path)
{
	struct node *node;
	int error = resolve_id(tree, id, &node);

	if (error)
		return error;
	error = node_path(node, path);
	node_put(node);
	return error;
}

int tree_path_of(struct tree *tree, uint64_t id, char **path)
{
	return locked(tree, find_path(tree, id, path));
}
