/* Which file comes after which, in the orders that programs walk a tree in. */
#include "private.h"

#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MOVES_AT_ONCE 8
#define MAX_SCAN      4096
#define MAX_GAP	      4 /* between numbers */
/* When a walk enters a directory, so many of its next siblings are listed too. */
#define LISTINGS_AHEAD 6

#define ANY_TYPE 0

struct search {
	mode_t type;
	size_t scanned;
	char name[NAME_MAX + 1];
};

static int take_first(void *context, uint64_t parent, const char *name,
		      const struct meta_entry *entry)
{
	struct search *search = context;
	bool wanted = search->type ? entry->type == search->type
				   : S_ISREG(entry->type) || S_ISDIR(entry->type);

	if (!entry->id || !wanted || strlen(name) > NAME_MAX)
		return ++search->scanned < MAX_SCAN ? 0 : -E2BIG;
	memcpy(search->name, name, strlen(name) + 1);
	return 1;
}

/* The next entry of that type, with a reference and a name; or NULL. */
static struct node *next_entry(struct node *directory, const char *after, mode_t type)
{
	struct search search = { .type = type };
	struct node *node = NULL;

	if (entry_scan_after(directory, after, take_first, &search) == 1)
		resolve_child(directory, search.name, &node);
	return node;
}

struct node *walk_next_in(struct node *directory, const char *after)
{
	assert_locked(tree_lock(node_tree(directory)));
	return next_entry(directory, after, S_IFREG);
}

bool walk_is_cold(const struct node *node)
{
	assert_locked(tree_lock(node_tree(node)));
	if (node_has_flag(node, META_NODE_TYPE_ONLY))
		return true;
	return !node_has_content(node) && node_copy_state(node) != COPY_COMPLETE;
}

static const char *suffix_of(const char *name)
{
	const char *dot = strrchr(name, '.');

	return dot ? dot : "";
}

static bool is_wanted(const struct node *node, const struct walk *walk, const char *suffix)
{
	if (node_type(node) != S_IFREG)
		return false;
	if (!node_has_flag(node, META_NODE_TYPE_ONLY) && !node_size(node))
		return false;
	if (walk->order == WALK_BY_SUFFIX && strcmp(suffix_of(node_basename(node)), suffix) != 0)
		return false;
	return !walk->only_cold || walk_is_cold(node);
}

static void list_siblings_ahead(struct prefetch *prefetch, struct node *directory)
{
	struct node *sibling = node_get(directory);

	for (int i = 0; i < LISTINGS_AHEAD && sibling; i++) {
		struct node *next =
			next_entry(node_parent(sibling), node_basename(sibling), S_IFDIR);

		if (next)
			tasks_add_listing(prefetch, next);
		node_put(sibling);
		sibling = next;
	}
	node_put(sibling);
}

static bool is_known(struct node *directory, const struct walk *walk)
{
	if (walk->lister && !node_was_listed(directory)) {
		if (node_parent(directory) && directory != walk->top)
			list_siblings_ahead(walk->lister, directory);
		relist_if_unknown(directory, true);
	}
	return node_was_listed(directory);
}

/* The entry after `after` in the directory, "" being before the first. */
static struct node *next_in_order(struct node *directory, const char *after, bool after_directory,
				  const struct walk *walk)
{
	if (walk->order != WALK_FILES_FIRST)
		return next_entry(directory, after, ANY_TYPE);
	if (after_directory)
		return next_entry(directory, after, S_IFDIR);

	struct node *file = next_entry(directory, after, S_IFREG);

	return file ? file : next_entry(directory, "", S_IFDIR);
}

/* Goes into a directory, or else on to the next entry, climbing as far as that takes. */
static struct node *move(struct node *from, const struct walk *walk)
{
	bool is_directory = node_type(from) == S_IFDIR;
	bool known = !is_directory || is_known(from, walk);
	struct node *next = is_directory && known ? next_in_order(from, "", false, walk) : NULL;
	struct node *node = node_get(from);

	while (!next && known && node != walk->top && node_parent(node)) {
		struct node *parent = node_get(node_parent(node));

		known = is_known(parent, walk) && node_parent(node);
		if (known)
			next = next_in_order(parent, node_basename(node),
					     node_type(node) == S_IFDIR, walk);
		node_put(node);
		node = parent;
	}
	node_put(node);
	return next;
}

static bool is_digit(char letter)
{
	return letter >= '0' && letter <= '9';
}

/* Adds `step` to the last number before the suffix, keeping its width. */
static bool count_up(char next[NAME_MAX + 1], const char *name, unsigned step)
{
	const char *suffix = suffix_of(name);
	const char *end = name + strlen(name);

	if (*suffix && suffix[1 + strspn(suffix + 1, "0123456789")])
		end = suffix;
	while (end > name && !is_digit(end[-1]))
		end--;

	const char *start = end;

	while (start > name && end - start < 18 && is_digit(start[-1]))
		start--;
	return start < end &&
	       snprintf(next, NAME_MAX + 1, "%.*s%0*llu%s", (int)(start - name), name,
			(int)(end - start), strtoull(start, NULL, 10) + step, end) <= NAME_MAX;
}

static struct node *move_by_number(struct node *from)
{
	const char *name = node_basename(from);
	struct node *node = NULL;
	char next[NAME_MAX + 1];

	for (unsigned step = 1; name && !node && step <= MAX_GAP; step++)
		if (count_up(next, name, step))
			resolve_child(node_parent(from), next, &node);
	return node;
}

struct node *walk_next(struct node *from, const struct walk *walk)
{
	assert_locked(tree_lock(node_tree(from)));

	const char *name = node_basename(from);
	struct node *node = name || from == walk->top ? node_get(from) : NULL;
	char suffix[NAME_MAX + 1];

	(void)snprintf(suffix, sizeof(suffix), "%s", name ? suffix_of(name) : "");
	for (int moves = 0; node && moves < walk->max_moves; moves++) {
		/* Hits need the lock too. */
		if (moves % MOVES_AT_ONCE == MOVES_AT_ONCE - 1)
			unlocked(node_tree(node), sched_yield());

		struct node *next =
			walk->order == WALK_BY_NUMBER ? move_by_number(node) : move(node, walk);

		node_put(node);
		node = next;
		if (node && is_wanted(node, walk, suffix))
			return node;
	}
	node_put(node);
	return NULL;
}
