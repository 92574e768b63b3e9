/*
 * Finding the file of a file handle. A handle holds a nodeid and a generation, but no name, and may
 * be old or made up. The kernel compares the generation itself.
 */
#include <larder/ops/ops.h>

#include <stdlib.h>
#include <string.h>

#include <larder/takeover/takeover.h>
#include <larder/tree/internal/backpointer.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/lookup.h>

/* How many of a file's names are tried, and how many directories above it are searched for. */
#define MAX_NAMES    16
#define MAX_SEARCHES 4

/* The kernel tells of a close only after it has returned, so a handle's use can overtake it. */
#define RELEASE_PATIENCE SECOND
#define RELEASE_POLL	 (10 * MILLISECOND)

struct search {
	uint64_t id, parent;
	char *name;
};

void export_begin(struct tree *tree)
{
	takeover_mount(tree->takeover)->exported = true;
}

/* Without the lock. */
static int match_entry(void *context, uint64_t parent, const char *name,
		       const struct meta_entry *entry)
{
	struct search *search = context;

	if (entry->id != search->id)
		return 0;
	search->parent = parent;
	search->name = strdup(name);
	return 1;
}

static bool may_have_handles(struct tree *tree, uint64_t id)
{
	struct meta_node record;

	return meta_node_get(tree->meta, id, &record) == 0 && record.generation;
}

/*
 * As resolve_id(), but searches all entries if the backpointer is of no use, and then mends it.
 * That happens to a file that has lost one of its links, and after a crash during a rename. Waits.
 */
static int recall(struct tree *tree, uint64_t id, unsigned searches, struct node **node)
{
	struct search search = { .id = id };
	struct node *parent;
	int error = resolve_id(tree, id, node);

	if (!error || error == -ELOOP || searches == MAX_SEARCHES || !may_have_handles(tree, id))
		return error;
	unlocked(tree, meta_entry_scan(tree->meta, 0, match_entry, &search));
	error = search.name ? recall(tree, search.parent, searches + 1, &parent) : -ENOENT;
	if (!error) {
		error = resolve_child(parent, search.name, node);
		node_put(parent);
	}
	free(search.name);
	if (error)
		return error;
	if ((*node)->id != id) {
		node_put(*node);
		return -ENOENT;
	}
	(*node)->backpointer_verified = false;
	backpointer_verify(*node);
	return 0;
}

/*
 * Revalidates the node's name if that has expired. Takes over the reference to `node`, and returns
 * one to the id's current node, or NULL if the name no longer leads to the id. Waits.
 */
static struct node *revalidate(struct node *node)
{
	struct node *parent = node_get(node_parent(node));
	char *text = strdup(node_basename(node));
	struct node *found = NULL;
	int error = text ? lookup_resolve(parent, text, &found) : -ENOMEM;

	/* An NFS client takes any error here for ESTALE, so an outage is left to the next request.
	 */
	if (error && error != -ENOENT && error != -ESTALE && node_name(node))
		found = node_get(node);
	if (found && found->id != node->id) {
		node_put(found);
		found = NULL;
	}
	free(text);
	node_put(parent);
	node_put(node);
	return found;
}

/* The current node of an id, with a name and a reference; or NULL. Waits. */
static struct node *find(struct tree *tree, uint64_t id)
{
	struct node *node = NULL;

	if (id <= META_ROOT_ID)
		return NULL;
	for (int tries = 0; !node && tries < MAX_NAMES; tries++) {
		if (recall(tree, id, 0, &node) < 0)
			return NULL;
		node = revalidate(node);
	}
	return node;
}

static int look_up_once(struct tree *tree, uint64_t nodeid, struct node_info *info)
{
	struct node *node = find(tree, nodeid_to_id(nodeid));
	int error = node ? nodeid_add_lookup_as(node, nodeid) : -ESTALE;

	if (!error)
		fresh_describe(node, info);
	node_put(node);
	return error;
}

static int look_up(struct tree *tree, uint64_t nodeid, struct node_info *info)
{
	int64_t deadline = clock_monotonic() + RELEASE_PATIENCE;
	int error;

	while ((error = look_up_once(tree, nodeid, info)) == -EBUSY && clock_monotonic() < deadline)
		if (tree_wait(tree, clock_monotonic() + RELEASE_POLL) == -EINTR)
			return -EINTR;
	return error == -EBUSY ? -ESTALE : error;
}

int export_lookup(struct tree *tree, uint64_t nodeid, struct node_info *info)
{
	export_begin(tree);
	return locked(tree, look_up(tree, nodeid, info));
}

static int look_up_parent(struct node *directory, struct node_info *info)
{
	struct node *parent =
		directory == directory->tree->root ? directory : node_parent(directory);
	int error = parent && node_is_current(parent) ? nodeid_add_lookup(parent) : -ESTALE;

	if (!error)
		fresh_describe(parent, info);
	return error;
}

int export_lookup_parent(struct node *directory, struct node_info *info)
{
	return locked(directory->tree, look_up_parent(directory, info));
}

/* The nodeid's node if the file may still exist, but the node has no name to reach it by. */
static struct node *find_disconnected(struct tree *tree, uint64_t nodeid)
{
	struct node *node = nodeid_find(tree, nodeid);

	if (!node || node_type(node) == S_IFDIR || !node->record.entries || node_name(node))
		return NULL;
	return node_is_current(node) || !node_is_open(node) ? node : NULL;
}

static int reconnect(struct tree *tree, uint64_t nodeid)
{
	struct node *node = nodeid_find(tree, nodeid);
	struct node_info info;

	/* Another thread may have been first. */
	if (node && node_name(node))
		return 0;
	if (!find_disconnected(tree, nodeid))
		return -ESTALE;

	int error = look_up(tree, nodeid, &info);

	if (error)
		return error;
	node = nodeid_find(tree, nodeid);
	node->refused = 0;
	nodeid_forget(node, 1);
	return 0;
}

int export_reconnect(struct tree *tree, uint64_t nodeid)
{
	return locked(tree, reconnect(tree, nodeid));
}

bool export_note_refusal(struct tree *tree, uint64_t nodeid, uint32_t thread)
{
	lock_acquire(&tree->lock);
	struct node *node = find_disconnected(tree, nodeid);

	if (node)
		node->refused = thread + 1;
	lock_release(&tree->lock);
	return node;
}

bool export_was_refused(struct tree *tree, uint64_t nodeid, uint32_t thread)
{
	lock_acquire(&tree->lock);
	const struct node *node = find_disconnected(tree, nodeid);
	bool refused = node && node->refused == thread + 1;

	lock_release(&tree->lock);
	return refused;
}
