/*
 * The nodes that the kernel knows, and the numbers that it knows them by.
 *
 * The kernel keeps millions of files for as long as it has the memory. So those that were used
 * least lately sleep: they leave RAM but for one word, and node_load() brings them back as they
 * were. A file's number must therefore lead to its id. A directory never sleeps, and its number is
 * its address.
 */
#include "private.h"

#include <sched.h>

#include "sleepers.h"

#define MAX_AWAKE 16384
/* Others get the lock after so many have been put to sleep; and so many refusals end a round. */
#define BATCH	 8
#define REFUSALS 8

/* A file's number is odd: its id, what tells it from the id's earlier nodes, and a 1. */
#define GENERATION_BITS 20
#define ID_SHIFT	(GENERATION_BITS + 1)

/* A sleeper's word: its lookups, its generation and whether its pages are current. */
#define WORD_LOOKUPS_SHIFT 8
#define WORD_GENERATIONS   128
#define WORD_MAX_LOOKUPS   (UINT32_MAX >> WORD_LOOKUPS_SHIFT)

static uint64_t file_number(uint64_t id, uint64_t generation)
{
	return id << ID_SHIFT | generation << 1 | 1;
}

static uint64_t generation_in(uint64_t number)
{
	return (number >> 1) & ((1 << GENERATION_BITS) - 1);
}

static uint64_t sleeper_number(uint64_t id, uint32_t word)
{
	return file_number(id, (word >> 1) % WORD_GENERATIONS);
}

static bool is_file_number(uint64_t number)
{
	return number % 2 && number != TREE_ROOT_NUMBER;
}

int known_init(struct known *known)
{
	list_init(&known->awake);
	return table_init(&known->former) < 0 ? -ENOMEM : table_init(&known->sleepers);
}

void known_finish(struct known *known)
{
	table_finish(&known->former);
	sleepers_finish(&known->sleepers);
}

/* Coming and going */

static void enter(struct node *node, uint64_t number, uint64_t lookups)
{
	struct known *known = &node->tree->known;

	node->number = number;
	node->lookups = lookups;
	node_get(node);
	if (!is_file_number(number))
		return;
	list_append(&known->awake, &node->awake_link);
	if (++known->awake_count > MIN(MAX_AWAKE, node->tree->max_names))
		known->crowded = true;
	if (known->awake_count == 2 * MAX_AWAKE)
		pthread_cond_signal(&node->tree->janitor.wake);
}

static void take_from_awake(struct node *node)
{
	node->tree->known.awake_count -= !list_empty(&node->awake_link);
	list_remove(&node->awake_link);
}

static void touch(struct node *node)
{
	if (list_empty(&node->awake_link))
		return;
	list_remove(&node->awake_link);
	list_append(&node->tree->known.awake, &node->awake_link);
}

static void leave(struct node *node)
{
	if (node->standing != NODE_CURRENT && is_file_number(node->number))
		table_remove(&node->tree->known.former, &node->link);
	take_from_awake(node);
	node->number = 0;
	node->lookups = 0;
	node_stop_lingering(node);
	node_put(node);
}

int known_add_lookup(struct node *node)
{
	const struct table *former = &node->tree->known.former;
	uint64_t generation = 0;

	if (node->lookups) {
		node->lookups++;
		touch(node);
		return 0;
	}
	if (node_type(node) == S_IFDIR) {
		enter(node, node == node->tree->root ? TREE_ROOT_NUMBER : (uintptr_t)node, 1);
		return 0;
	}
	while (table_find(former, file_number(node->id, generation)))
		generation++;
	if (generation >> GENERATION_BITS || node->id >> (64 - ID_SHIFT))
		return -EOVERFLOW;
	enter(node, file_number(node->id, generation), 1);
	return 0;
}

void known_forget(struct node *node, uint64_t lookups)
{
	if (lookups < node->lookups)
		node->lookups -= lookups;
	else if (node->lookups && node != node->tree->root)
		leave(node);
}

void known_note_detached(struct node *node)
{
	if (!is_file_number(node->number))
		return;
	take_from_awake(node);
	table_insert(&node->tree->known.former, &node->link, node->number);
}

/* Sleeping */

bool known_is_asleep(const struct tree *tree, uint64_t id)
{
	return sleepers_get(&tree->known.sleepers, id);
}

uint64_t known_number(const struct tree *tree, uint64_t id)
{
	const struct node *node = node_find(tree, id);
	uint32_t word = sleepers_get(&tree->known.sleepers, id);

	if (node)
		return node->number;
	return word ? sleeper_number(id, word) : 0;
}

void known_wake(struct node *node)
{
	struct tree *tree = node->tree;
	uint32_t word = sleepers_get(&tree->known.sleepers, node->id);

	if (!word)
		return;
	sleepers_set(&tree->known.sleepers, node->id, 0);
	node->pages_current = word & 1;
	enter(node, sleeper_number(node->id, word), word >> WORD_LOOKUPS_SHIFT);
	reach_name(node);
}

/* Whether the records and a word can say all there is to say of it. */
static bool may_sleep(const struct node *node)
{
	return node->references == 1 && node->record.entries == 1 && node_name(node) &&
	       !node->edited && !node->nameless && !node->resized_in_place &&
	       !node_was_just_closed(node) && node->lookups <= WORD_MAX_LOOKUPS &&
	       generation_in(node->number) < WORD_GENERATIONS;
}

static bool put_to_sleep(struct node *node)
{
	struct tree *tree = node->tree;
	uint32_t word = node->lookups << WORD_LOOKUPS_SHIFT | generation_in(node->number) << 1 |
			node->pages_current;

	if (!may_sleep(node) || !meta_is_sound(tree->meta))
		return false;
	if (!reach_confirm(node) || !meta_is_sound(tree->meta) ||
	    sleepers_set(&tree->known.sleepers, node->id, word) < 0)
		return false;
	leave(node);
	return true;
}

void known_thin_out(struct tree *tree)
{
	struct known *known = &tree->known;
	unsigned tries = 0, refusals = 0;

	while (known->awake_count > MIN(MAX_AWAKE, tree->max_names) && refusals < REFUSALS) {
		struct node *node = list_first(&known->awake, struct node, awake_link);

		if (!put_to_sleep(node)) {
			touch(node);
			refusals++;
		}
		if (++tries % BATCH == 0)
			unlocked(tree, sched_yield());
	}
	known->crowded = false;
}

void tree_tidy(struct tree *tree)
{
	if (!tree->known.crowded)
		return;
	lock_acquire(&tree->lock);
	known_thin_out(tree);
	lock_release(&tree->lock);
}

/* From numbers to nodes */

struct node *tree_directory(struct tree *tree, uint64_t number)
{
	/* NOLINTNEXTLINE(performance-no-int-to-ptr): the kernel hands our pointer back */
	return number == TREE_ROOT_NUMBER ? tree->root : (struct node *)(uintptr_t)number;
}

static struct node *find_awake(struct tree *tree, uint64_t number)
{
	if (!is_file_number(number))
		return tree_directory(tree, number);

	struct node *node = node_find(tree, number >> ID_SHIFT);

	if (node && node->number == number)
		return node;

	struct table_link *link = table_find(&tree->known.former, number);

	return link ? container_of(link, struct node, link) : NULL;
}

static struct node *hold(struct tree *tree, uint64_t number)
{
	struct node *node = find_awake(tree, number);

	if (node) {
		touch(node);
		return node_get(node);
	}
	return node_load(tree, number >> ID_SHIFT, &node) < 0 ? NULL : node;
}

struct node *tree_hold(struct tree *tree, uint64_t number)
{
	return locked(tree, hold(tree, number));
}

void node_release(struct node *node)
{
	struct tree *tree = node->tree;

	lock_acquire(&tree->lock);
	node_put(node);
	lock_release(&tree->lock);
}

static void forget_sleeper(struct table *sleepers, uint64_t id, uint64_t lookups)
{
	uint32_t word = sleepers_get(sleepers, id);

	if (lookups < word >> WORD_LOOKUPS_SHIFT)
		sleepers_set(sleepers, id, word - (lookups << WORD_LOOKUPS_SHIFT));
	else if (word)
		sleepers_set(sleepers, id, 0);
}

void tree_forget(struct tree *tree, uint64_t number, uint64_t lookups)
{
	lock_acquire(&tree->lock);
	struct node *node = find_awake(tree, number);

	if (node)
		known_forget(node, lookups);
	else
		forget_sleeper(&tree->known.sleepers, number >> ID_SHIFT, lookups);
	lock_release(&tree->lock);
}
