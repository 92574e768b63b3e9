/*
 * The nodes that the kernel knows, and the nodeids that it knows them by. The kernel keeps millions
 * of files for as long as it has the memory. So the least recently used are unloaded: they leave
 * RAM but for one word, and node_load() reloads them as they were. A directory is never unloaded.
 * The words of loaded nodes are kept up to date too, so to a successor every node is unloaded.
 *
 * A nodeid leads to its id. With the generation it makes up a file handle, which an NFS client may
 * bring back at any time, also in a later mount.
 */
#include <larder/tree/internal/nodeid.h>

#include <sched.h>
#include <xxhash.h>

#include <larder/takeover/words.h>
#include <larder/tree/internal/backpointer.h>
#include <larder/tree/internal/content.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/saved.h>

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

/*
 * A current node's word holds its lookups, the last byte of its nodeid, and, while it is unloaded,
 * whether its pages are current. A change to this needs a new TAKEOVER_VERSION.
 */
#define WORD_LOOKUPS_SHIFT 9
#define WORD_INCARNATIONS  128
#define WORD_PAGES_CURRENT 1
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

static uint64_t nodeid_in(uint64_t id, uint32_t word)
{
	return word ? id << ID_SHIFT | (uint8_t)(word >> 1) : 0;
}

/* 0 if the kernel does not know the node, or if its numbers are too large. */
static uint32_t word_for(const struct node *node)
{
	if (!node->lookups || node->lookups > WORD_MAX_LOOKUPS ||
	    incarnation_in(node->nodeid) >= WORD_INCARNATIONS)
		return 0;
	return node->lookups << WORD_LOOKUPS_SHIFT | (uint8_t)node->nodeid << 1;
}

/* Call this after each change to the node's lookups. */
static void save_lookups(struct node *node)
{
	struct takeover *takeover = node->tree->takeover;
	bool has_word = node->standing == NODE_CURRENT && node != node->tree->root;
	uint32_t word = has_word ? word_for(node) : 0;

	node->lacks_word = node->lookups && (!word || words_set(takeover, node->id, word) < 0);
	if (node->lacks_word || node->saved || node->content)
		saved_update(node);
	if (has_word && !word)
		words_set(takeover, node->id, 0);
}

static bool is_file_nodeid(uint64_t nodeid)
{
	return nodeid % 2 && nodeid != TREE_ROOT_NODEID;
}

static struct node *new_detached(struct tree *tree, uint64_t id, const struct meta_node *record,
				 enum standing standing)
{
	struct node *node = node_new(tree, id, record);

	if (!node)
		return NULL;
	table_remove(&tree->nodes, &node->link);
	node->standing = standing;
	return node;
}

int nodeid_table_init(struct tree *tree)
{
	const struct meta_node directory = { .attributes.st_mode = S_IFDIR };
	struct nodeid_table *nodeids = &tree->nodeids;

	list_init(&nodeids->loaded);
	nodeids->lost = new_detached(tree, 0, &directory, NODE_RETIRED);
	return nodeids->lost ? table_init(&nodeids->detached) : -ENOMEM;
}

void nodeid_table_finish(struct nodeid_table *nodeids)
{
	table_finish(&nodeids->detached);
}

/* Lookups and forgets */

static void enter(struct node *node, uint64_t nodeid, uint64_t lookups)
{
	struct nodeid_table *nodeids = &node->tree->nodeids;

	assert(!node->lookups && lookups);
	node->nodeid = nodeid;
	node->lookups = lookups;
	node_get(node);
	save_lookups(node);
	if (node->standing != NODE_CURRENT)
		table_insert(&nodeids->detached, &node->link, nodeid);
	if (node->standing != NODE_CURRENT || !is_file_nodeid(nodeid))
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

static void leave(struct node *node, bool keeps_word)
{
	if (node->standing != NODE_CURRENT)
		table_remove(&node->tree->nodeids.detached, &node->link);
	take_from_loaded(node);
	node->nodeid = 0;
	node->lookups = 0;
	if (!keeps_word)
		save_lookups(node);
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
	/* A successor finds the name of a working directory by its backpointer alone. */
	if (!node->lookups && node_type(node) == S_IFDIR && node_name(node) &&
	    meta_is_sound(tree->meta))
		backpointer_verify(node);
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
	leave(predecessor, false);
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
		save_lookups(node);
		touch(node);
		return 0;
	}
	for (; (earlier = find_detached(tree, nodeid_for(node, incarnation))); incarnation++) {
		if (takeover_mount(tree->takeover)->exported && may_succeed(node, earlier) &&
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
	struct node *stand_in = new_detached(node->tree, node->id, &node->record, NODE_RETIRED);
	const struct name *name;

	if (!stand_in)
		return -ENOMEM;
	enter(stand_in, node->nodeid, node->lookups);
	node_put(stand_in);
	list_for_each(name, &node->names, node_link)
		tree_invalidate_name(name->parent, name->text);
	leave(node, false);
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
	if (lookups < node->lookups) {
		node->lookups -= lookups;
		save_lookups(node);
	} else if (node->lookups && node != node->tree->root) {
		leave(node, false);
	}
}

void nodeid_note_detached(struct node *node)
{
	assert_locked(&node->tree->lock);
	if (!node->lookups)
		return;
	take_from_loaded(node);
	table_insert(&node->tree->nodeids.detached, &node->link, node->nodeid);
	saved_update(node);
	words_set(node->tree->takeover, node->id, 0);
}

/* Unloading and reloading */

bool nodeid_is_unloaded(const struct tree *tree, uint64_t id)
{
	assert_locked(&tree->lock);
	return words_get(tree->takeover, id) && !node_find(tree, id);
}

uint64_t nodeid_of(const struct tree *tree, uint64_t id)
{
	assert_locked(&tree->lock);

	const struct node *node = node_find(tree, id);

	return node ? node->nodeid : nodeid_in(id, words_get(tree->takeover, id));
}

void nodeid_reload(struct node *node)
{
	assert_locked(&node->tree->lock);

	struct tree *tree = node->tree;
	uint32_t word = words_get(tree->takeover, node->id);

	if (!word)
		return;
	node->pages_current = word & WORD_PAGES_CURRENT;
	node->nameless = !node->record.entries; /* only a predecessor leaves such a node */
	tree->nameless += node->nameless;
	enter(node, nodeid_in(node->id, word), word >> WORD_LOOKUPS_SHIFT);
	backpointer_restore_name(node);
}

/* Whether the node could be rebuilt from its records and one word. */
static bool may_unload(const struct node *node)
{
	return node->references == 1 && node->record.entries == 1 && node_name(node) &&
	       !node->edited && !node->nameless && !node->took_nodeid &&
	       !node_was_just_closed(node) && !node->lacks_word;
}

void nodeid_save_pages(const struct node *node)
{
	assert_locked(&node->tree->lock);
	if (node->pages_current && node->standing == NODE_CURRENT && node->lookups &&
	    !node->lacks_word && !node->content && !node->edited)
		words_set(node->tree->takeover, node->id, word_for(node) | WORD_PAGES_CURRENT);
}

static bool unload(struct node *node)
{
	struct meta *meta = node->tree->meta;

	if (!may_unload(node) || !meta_is_sound(meta))
		return false;
	if (!backpointer_verify(node) || !meta_is_sound(meta))
		return false;
	nodeid_save_pages(node);
	leave(node, true);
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

struct node *nodeid_load(struct tree *tree, uint64_t nodeid)
{
	struct node *node = nodeid_find(tree, nodeid);

	if (node) {
		touch(node_use(node));
		return node;
	}
	if (node_load(tree, nodeid_to_id(nodeid), &node) < 0)
		return NULL;
	if (node->nodeid == nodeid)
		return node;
	node_put(node);
	return NULL;
}

struct node *tree_directory(struct tree *tree, uint64_t nodeid)
{
	lock_acquire(&tree->lock);
	struct node *directory = nodeid_load(tree, nodeid);

	node_put(directory); /* the kernel's reference stays */
	lock_release(&tree->lock);
	return directory ? directory : tree->nodeids.lost;
}

static struct node *hold(struct tree *tree, uint64_t nodeid)
{
	struct node *node = nodeid_load(tree, nodeid);

	if (node)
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

static void forget_unloaded(struct tree *tree, uint64_t nodeid, uint64_t lookups)
{
	uint64_t id = nodeid_to_id(nodeid);
	uint32_t word = words_get(tree->takeover, id);

	if (nodeid_in(id, word) != nodeid)
		return;
	if (lookups < word >> WORD_LOOKUPS_SHIFT) {
		words_set(tree->takeover, id, word - (lookups << WORD_LOOKUPS_SHIFT));
		return;
	}
	words_set(tree->takeover, id, 0);
	if (tree->hit_listener)
		tree->hit_listener->gone(tree, id);
}

void tree_forget(struct tree *tree, uint64_t nodeid, uint64_t lookups)
{
	lock_acquire(&tree->lock);
	struct node *node = nodeid_find(tree, nodeid);

	if (node)
		nodeid_forget(node, lookups);
	else
		forget_unloaded(tree, nodeid, lookups);
	lock_release(&tree->lock);
}

/* The saved nodes of a predecessor */

bool nodeid_restore_current(struct node *node, uint64_t nodeid, uint64_t lookups)
{
	assert_locked(&node->tree->lock);
	if (!node->lookups && nodeid == nodeid_for(node, incarnation_in(nodeid)))
		enter(node, nodeid, lookups);
	return node->nodeid == nodeid;
}

struct node *nodeid_restore_detached(struct tree *tree, uint64_t nodeid, uint64_t lookups,
				     const struct meta_node *record, enum standing standing)
{
	struct node *node = new_detached(tree, nodeid_to_id(nodeid), record, standing);

	if (!node)
		return NULL;
	enter(node, nodeid, lookups);
	forget_unloaded(tree, nodeid, UINT64_MAX);
	return node;
}
