/*
 * The nodes that the kernel knows, and the nodeids that it knows them by. The kernel keeps millions
 * of files for as long as it has the memory. So the least recently used are unloaded: they leave
 * RAM but for one word, and node_load() reloads them as they were. A file's nodeid must therefore
 * lead to its id. A directory is never unloaded, and its nodeid is its address.
 */
#include <larder/tree/internal/nodeid.h>

#include <sched.h>

#include "unloaded.h"
#include <larder/tree/internal/backpointer.h>
#include <larder/tree/internal/state.h>

#define MAX_LOADED 16384
/*
 * Other threads get the lock after each BATCH of nodes. A round ends once REFUSALS nodes could not
 * be unloaded.
 */
#define BATCH	 8
#define REFUSALS 8

/*
 * A file's nodeid is odd. It holds the id, a generation that tells the node from the id's earlier
 * nodes, and a 1.
 */
#define GENERATION_BITS 20
#define ID_SHIFT	(GENERATION_BITS + 1)

/* An unloaded node's word holds its lookups, its generation and whether its pages are current. */
#define WORD_LOOKUPS_SHIFT 8
#define WORD_GENERATIONS   128
#define WORD_MAX_LOOKUPS   (UINT32_MAX >> WORD_LOOKUPS_SHIFT)

static uint64_t file_nodeid(uint64_t id, uint64_t generation)
{
	return id << ID_SHIFT | generation << 1 | 1;
}

static uint64_t generation_in(uint64_t nodeid)
{
	return (nodeid >> 1) & ((1 << GENERATION_BITS) - 1);
}

static uint64_t unloaded_nodeid(uint64_t id, uint32_t word)
{
	return file_nodeid(id, (word >> 1) % WORD_GENERATIONS);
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
	if (node->standing != NODE_CURRENT && is_file_nodeid(node->nodeid))
		table_remove(&node->tree->nodeids.detached, &node->link);
	take_from_loaded(node);
	node->nodeid = 0;
	node->lookups = 0;
	node_end_keep_open(node);
	node_put(node);
}

int nodeid_add_lookup(struct node *node)
{
	const struct table *detached = &node->tree->nodeids.detached;
	uint64_t generation = 0;

	assert_locked(&node->tree->lock);
	if (node->lookups) {
		node->lookups++;
		touch(node);
		return 0;
	}
	if (node_type(node) == S_IFDIR) {
		enter(node, node == node->tree->root ? TREE_ROOT_NODEID : (uintptr_t)node, 1);
		return 0;
	}
	while (table_find(detached, file_nodeid(node->id, generation)))
		generation++;
	if (generation >> GENERATION_BITS || node->id >> (64 - ID_SHIFT))
		return -EOVERFLOW;
	enter(node, file_nodeid(node->id, generation), 1);
	return 0;
}

void nodeid_forget(struct node *node, uint64_t lookups)
{
	assert_locked(&node->tree->lock);
	if (lookups < node->lookups)
		node->lookups -= lookups;
	else if (node->lookups && node != node->tree->root)
		leave(node);
}

void nodeid_note_detached(struct node *node)
{
	assert_locked(&node->tree->lock);
	if (!is_file_nodeid(node->nodeid))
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
	       !node->edited && !node->nameless && !node_was_just_closed(node) &&
	       node->lookups <= WORD_MAX_LOOKUPS && generation_in(node->nodeid) < WORD_GENERATIONS;
}

static bool unload(struct node *node)
{
	struct tree *tree = node->tree;
	uint32_t word = node->lookups << WORD_LOOKUPS_SHIFT | generation_in(node->nodeid) << 1 |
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

struct node *tree_directory(struct tree *tree, uint64_t nodeid)
{
	/* NOLINTNEXTLINE(performance-no-int-to-ptr): the kernel hands our pointer back */
	return nodeid == TREE_ROOT_NODEID ? tree->root : (struct node *)(uintptr_t)nodeid;
}

static struct node *find_loaded(struct tree *tree, uint64_t nodeid)
{
	if (!is_file_nodeid(nodeid))
		return tree_directory(tree, nodeid);

	struct node *node = node_find(tree, nodeid >> ID_SHIFT);

	if (node && node->nodeid == nodeid)
		return node;

	struct table_link *link = table_find(&tree->nodeids.detached, nodeid);

	return link ? container_of(link, struct node, link) : NULL;
}

static struct node *hold(struct tree *tree, uint64_t nodeid)
{
	struct node *node = find_loaded(tree, nodeid);

	if (node) {
		touch(node);
		return node_get(node);
	}
	return node_load(tree, nodeid >> ID_SHIFT, &node) < 0 ? NULL : node;
}

struct node *tree_hold(struct tree *tree, uint64_t nodeid)
{
	return locked(tree, hold(tree, nodeid));
}

void node_release(struct node *node)
{
	struct tree *tree = node->tree;

	lock_acquire(&tree->lock);
	node_put(node);
	lock_release(&tree->lock);
}

static void forget_unloaded(struct table *unloaded, uint64_t id, uint64_t lookups)
{
	uint32_t word = unloaded_get(unloaded, id);

	if (lookups < word >> WORD_LOOKUPS_SHIFT)
		unloaded_set(unloaded, id, word - (lookups << WORD_LOOKUPS_SHIFT));
	else if (word)
		unloaded_set(unloaded, id, 0);
}

void tree_forget(struct tree *tree, uint64_t nodeid, uint64_t lookups)
{
	lock_acquire(&tree->lock);
	struct node *node = find_loaded(tree, nodeid);

	if (node)
		nodeid_forget(node, lookups);
	else
		forget_unloaded(&tree->nodeids.unloaded, nodeid >> ID_SHIFT, lookups);
	lock_release(&tree->lock);
}
