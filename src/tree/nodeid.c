/*
 * The nodes that the kernel knows, and the nodeids that it knows them by. The kernel keeps millions
 * of files for as long as it has the memory. So the least recently used are unloaded: they leave
 * RAM but for one word, and node_load() reloads them as they were. A directory is never unloaded.
 *
 * A nodeid leads to its id. With the generation it makes up a file handle, which an NFS client may
 * bring back at any time, also in a later mount.
 */
#include <larder/tree/internal/nodeid.h>

#include <sched.h>
#include <xxhash.h>

#include <larder/hits/unloaded.h>
#include <larder/tree/internal/backpointer.h>
#include <larder/tree/internal/content.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/state.h>

#define MAX_LOADED 16384
/*
 * Other threads get the lock after each BATCH of nodes. A round ends once REFUSALS nodes could not
 * be unloaded.
 */
#define BATCH	 8
#define REFUSALS 8

/*
 * A nodeid holds the id, an incarnation that tells the node from the id's earlier nodes, and a last
 * bit that is 0 for a directory.
 */
#define INCARNATION_BITS 20
#define ID_SHIFT	 (INCARNATION_BITS + 1)

/* An unloaded node's word holds its lookups, its incarnation and whether its pages are current. */
#define WORD_LOOKUPS_SHIFT 8
#define WORD_INCARNATIONS  128
#define WORD_MAX_LOOKUPS   (UINT32_MAX >> WORD_LOOKUPS_SHIFT)

static uint64_t file_nodeid(uint64_t id, uint64_t incarnation)
{
	return id << ID_SHIFT | incarnation << 1 | 1;
}

static uint64_t nodeid_for(const struct node *node, uint64_t incarnation)
{
	if (node == node->tree->root)
		return TREE_ROOT_NODEID;
	return file_nodeid(node->id, incarnation) - (node_type(node) == S_IFDIR);
}

uint64_t nodeid_to_id(uint64_t nodeid)
{
	return nodeid == TREE_ROOT_NODEID ? META_ROOT_ID : nodeid >> ID_SHIFT;
}

static uint64_t incarnation_in(uint64_t nodeid)
{
	return (nodeid >> 1) & ((1 << INCARNATION_BITS) - 1);
}

static uint64_t unloaded_nodeid(uint64_t id, uint32_t word)
{
	return file_nodeid(id, (word >> 1) % WORD_INCARNATIONS);
}

static bool is_file_nodeid(uint64_t nodeid)
{
	return nodeid % 2 && nodeid != TREE_ROOT_NODEID;
}

int nodeid_table_init(struct nodeid_table *nodeids)
{
	list_init(&nodeids->loaded);
	return table_init(&nodeids->detached) < 0 ? -ENOMEM : table_init(&nodeids->unloaded);
}

void nodeid_table_finish(struct nodeid_table *nodeids)
{
	table_finish(&nodeids->detached);
	unloaded_finish(&nodeids->unloaded);
}

/* Lookups and forgets */

static void enter(struct node *node, uint64_t nodeid, uint64_t lookups)
{
	struct nodeid_table *nodeids = &node->tree->nodeids;

	assert(!node->lookups && lookups);
	node->nodeid = nodeid;
	node->lookups = lookups;
	node_get(node);
	if (!is_file_nodeid(nodeid))
		return;
	list_append(&nodeids->loaded, &node->loaded_link);
	if (++nodeids->loaded_count > MIN(MAX_LOADED, node->tree->max_names))
		nodeids->crowded = true;
	if (nodeids->loaded_count == 2 * MAX_LOADED)
		pthread_cond_signal(&node->tree->reclaimer.wake);
}

static void take_from_loaded(struct node *node)
{
	node->tree->nodeids.loaded_count -= !list_empty(&node->loaded_link);
	list_remove(&node->loaded_link);
}

static void touch(struct node *node)
{
	if (list_empty(&node->loaded_link))
		return;
	list_remove(&node->loaded_link);
	list_append(&node->tree->nodeids.loaded, &node->loaded_link);
}

static void leave(struct node *node)
{
	if (node->standing != NODE_CURRENT)
		table_remove(&node->tree->nodeids.detached, &node->link);
	take_from_loaded(node);
	node->nodeid = 0;
	node->lookups = 0;
	node_end_keep_open(node);
	node_put(node);
}

static struct node *find_detached(const struct tree *tree, uint64_t nodeid)
{
	struct table_link *link = table_find(&tree->nodeids.detached, nodeid);

	return link ? container_of(link, struct node, link) : NULL;
}

bool nodeid_draw_generation(struct node *node)
{
	struct tree *tree = node->tree;

	assert_locked(&tree->lock);
	if (node->record.generation || node == tree->root)
		return false;
	node->record.generation =
		XXH3_64bits_withSeed(&node->id, sizeof(node->id), tree_now(tree)) | 1;
	return true;
}

/* The kernel makes file handles without telling us, so every node that it sees must be ready. */
static void prepare_for_handles(struct node *node)
{
	struct tree *tree = node->tree;
	bool unsaved = nodeid_draw_generation(node);

	if (!(node->record.flags & META_NODE_HAS_BACKPOINTER) && meta_is_sound(tree->meta))
		backpointer_save(node);
	else if (unsaved)
		node_save(node);
}

uint32_t nodeid_generation(const struct node *node)
{
	return node->record.generation ^ incarnation_in(node->nodeid) << 1;
}

static bool may_succeed(const struct node *node, const struct node *predecessor)
{
	return node_type(node) == S_IFREG && predecessor->standing == NODE_RETIRED &&
	       predecessor->record.generation == node->record.generation;
}

/*
 * The kernel's inode passes to the node, and the next open drops its pages and attributes. A notice
 * would make the kernel ignore the attributes in the reply that is under way.
 */
static void succeed(struct node *node, struct node *predecessor)
{
	enter(node, predecessor->nodeid, predecessor->lookups + 1);
	leave(predecessor);
	node->took_nodeid = true;
	node->pages_current = false;
	if (node->content)
		node->content->pages_serial = 0;
}

int nodeid_add_lookup(struct node *node)
{
	struct tree *tree = node->tree;
	struct node *earlier;
	uint64_t incarnation = 0;

	assert_locked(&tree->lock);
	prepare_for_handles(node);
	if (node->lookups) {
		node->lookups++;
		touch(node);
		return 0;
	}
	for (; (earlier = find_detached(tree, nodeid_for(node, incarnation))); incarnation++) {
		if (tree->nodeids.exported && may_succeed(node, earlier) &&
		    !node_is_open(earlier)) {
			succeed(node, earlier);
			return 0;
		}
	}
	if (incarnation >> INCARNATION_BITS || node->id >> (64 - ID_SHIFT))
		return -EOVERFLOW;
	enter(node, nodeid_for(node, incarnation), 1);
	return 0;
}

/* Leaves the node's nodeid to a stale stand-in, as if the file had been changed from outside. */
static int vacate(struct node *node)
{
	struct node *stand_in = node_new(node->tree, node->id, &node->record);
	const struct name *name;

	if (!stand_in)
		return -ENOMEM;
	table_remove(&node->tree->nodes, &stand_in->link);
	stand_in->standing = NODE_RETIRED;
	enter(stand_in, node->nodeid, node->lookups);
	nodeid_note_detached(stand_in);
	node_put(stand_in);
	list_for_each(name, &node->names, node_link)
		tree_invalidate_name(name->parent, name->text);
	leave(node);
	return 0;
}

int nodeid_add_lookup_as(struct node *node, uint64_t nodeid)
{
	assert_locked(&node->tree->lock);
	assert(node->standing == NODE_CURRENT);
	if (node->nodeid == nodeid)
		return nodeid_add_lookup(node);

	struct node *earlier = find_detached(node->tree, nodeid);
	bool regular = node_type(node) == S_IFREG;

	if (!node->record.generation || (earlier && !may_succeed(node, earlier)) ||
	    nodeid != nodeid_for(node, regular ? incarnation_in(nodeid) : 0) ||
	    (node->lookups && !regular))
		return -ESTALE;
	if ((earlier && node_is_open(earlier)) || node_is_open(node) || node->requests)
		return -EBUSY;
	if (node->lookups && vacate(node) < 0)
		return -ENOMEM;
	if (earlier)
		succeed(node, earlier);
	else
		enter(node, nodeid, 1);
	return 0;
}

void nodeid_forget(struct node *node, uint64_t lookups)
{
	assert_locked(&node->tree->lock);
	if (lookups >= node->lookups && node->in_hit_table)
		node->tree->hit_listener->gone(node->tree, node->id);
	if (lookups < node->lookups)
		node->lookups -= lookups;
	else if (node->lookups && node != node->tree->root)
		leave(node);
}

void nodeid_note_detached(struct node *node)
{
	assert_locked(&node->tree->lock);
	if (!node->lookups)
		return;
	take_from_loaded(node);
	table_insert(&node->tree->nodeids.detached, &node->link, node->nodeid);
}

/* Unloading and reloading */

bool nodeid_is_unloaded(const struct tree *tree, uint64_t id)
{
	assert_locked(&tree->lock);
	return unloaded_get(&tree->nodeids.unloaded, id);
}

uint64_t nodeid_of(const struct tree *tree, uint64_t id)
{
	assert_locked(&tree->lock);

	const struct node *node = node_find(tree, id);
	uint32_t word = unloaded_get(&tree->nodeids.unloaded, id);

	if (node)
		return node->nodeid;
	return word ? unloaded_nodeid(id, word) : 0;
}

void nodeid_reload(struct node *node)
{
	assert_locked(&node->tree->lock);

	struct tree *tree = node->tree;
	uint32_t word = unloaded_get(&tree->nodeids.unloaded, node->id);

	if (!word)
		return;
	unloaded_set(&tree->nodeids.unloaded, node->id, 0);
	node->pages_current = word & 1;
	enter(node, unloaded_nodeid(node->id, word), word >> WORD_LOOKUPS_SHIFT);
	backpointer_restore_name(node);
}

/* Whether the node could be rebuilt from its records and one word. */
static bool may_unload(const struct node *node)
{
	return node->references == 1 && node->record.entries == 1 && node_name(node) &&
	       !node->edited && !node->nameless && !node->took_nodeid &&
	       !node_was_just_closed(node) && node->lookups <= WORD_MAX_LOOKUPS &&
	       incarnation_in(node->nodeid) < WORD_INCARNATIONS;
}

static bool unload(struct node *node)
{
	struct tree *tree = node->tree;
	uint32_t word = node->lookups << WORD_LOOKUPS_SHIFT | incarnation_in(node->nodeid) << 1 |
			node->pages_current;

	if (!may_unload(node) || !meta_is_sound(tree->meta))
		return false;
	if (!backpointer_verify(node) || !meta_is_sound(tree->meta) ||
	    unloaded_set(&tree->nodeids.unloaded, node->id, word) < 0)
		return false;
	leave(node);
	return true;
}

void nodeid_unload_excess(struct tree *tree)
{
	struct nodeid_table *nodeids = &tree->nodeids;
	unsigned tries = 0, refusals = 0;

	assert_locked(&tree->lock);
	while (nodeids->loaded_count > MIN(MAX_LOADED, tree->max_names) && refusals < REFUSALS) {
		struct node *node = list_first(&nodeids->loaded, struct node, loaded_link);

		if (!unload(node)) {
			touch(node);
			refusals++;
		}
		if (++tries % BATCH == 0)
			unlocked(tree, sched_yield());
	}
	nodeids->crowded = false;
}

void tree_tidy(struct tree *tree)
{
	if (!tree->nodeids.crowded)
		return;
	lock_acquire(&tree->lock);
	nodeid_unload_excess(tree);
	lock_release(&tree->lock);
}

/* From nodeids to nodes */

struct node *nodeid_find(const struct tree *tree, uint64_t nodeid)
{
	struct node *node = node_find(tree, nodeid_to_id(nodeid));

	return node && node->nodeid == nodeid ? node : find_detached(tree, nodeid);
}

struct node *tree_directory(struct tree *tree, uint64_t nodeid)
{
	struct node *directory = locked(tree, nodeid_find(tree, nodeid));

	assert(directory);
	return directory;
}

static struct node *hold(struct tree *tree, uint64_t nodeid)
{
	struct node *node = nodeid_find(tree, nodeid);

	if (node)
		touch(node_use(node));
	else if (node_load(tree, nodeid >> ID_SHIFT, &node) < 0)
		return NULL;
	node->requests++;
	return node;
}

struct node *tree_hold(struct tree *tree, uint64_t nodeid)
{
	return locked(tree, hold(tree, nodeid));
}

void node_release(struct node *node)
{
	struct tree *tree = node->tree;

	lock_acquire(&tree->lock);
	node->requests--;
	node_put(node);
	lock_release(&tree->lock);
}

static void forget_unloaded(struct tree *tree, uint64_t id, uint64_t lookups)
{
	struct table *unloaded = &tree->nodeids.unloaded;
	uint32_t word = unloaded_get(unloaded, id);

	if (lookups < word >> WORD_LOOKUPS_SHIFT) {
		unloaded_set(unloaded, id, word - (lookups << WORD_LOOKUPS_SHIFT));
	} else if (word) {
		unloaded_set(unloaded, id, 0);
		if (tree->hit_listener)
			tree->hit_listener->gone(tree, id);
	}
}

void tree_forget(struct tree *tree, uint64_t nodeid, uint64_t lookups)
{
	lock_acquire(&tree->lock);
	struct node *node = nodeid_find(tree, nodeid);

	if (node)
		nodeid_forget(node, lookups);
	else
		forget_unloaded(tree, nodeid >> ID_SHIFT, lookups);
	lock_release(&tree->lock);
}
