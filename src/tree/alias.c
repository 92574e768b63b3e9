/* Other spellings of a name, on a backing mount that ignores letter case. */
#include <larder/tree/internal/alias.h>

#include <string.h>
#include <xxhash.h>

#include <larder/backing/case.h>
#include <larder/base/version.h>
#include <larder/tree/internal/backpointer.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/lookup.h>
#include <larder/tree/internal/path_ref.h>
#include <larder/tree/internal/pending.h>

/* The index is emptied once it holds this many names beyond the directory that was added last. */
#define MAX_SPELLINGS	  (1 << 18)
#define MAX_PROBE_ENTRIES 16

static bool case_is_known(const struct tree *tree)
{
	return tree->root->record.flags & (META_NODE_IGNORES_CASE | META_NODE_MINDS_CASE);
}

bool alias_ignores_case(const struct node *directory)
{
	return (directory->tree->root->record.flags & META_NODE_IGNORES_CASE) ||
	       (identity_of(&directory->record.attributes) & IDENTITY_CASEFOLD);
}

static bool is_present(struct node *parent, const char *text)
{
	struct meta_entry entry;

	return entry_get(parent, text, &entry) == 0 && entry.id;
}

/* The index of spellings */

static int index_entry(void *index, uint64_t parent, const char *text,
		       const struct meta_entry *entry)
{
	return entry->id ? spellings_add(index, parent, text) : 0;
}

static void index_directory(struct node *directory)
{
	struct tree *tree = directory->tree;

	if (tree->spellings.count >= tree->spellings_limit) {
		spellings_clear(&tree->spellings);
		tree->spellings_epoch++;
		tree->spellings_limit = MAX_SPELLINGS;
	}
	if (directory->spellings_epoch == tree->spellings_epoch)
		return;

	size_t before = tree->spellings.count;

	if (meta_entry_scan(tree->meta, directory->id, index_entry, &tree->spellings) == 0)
		directory->spellings_epoch = tree->spellings_epoch;
	tree->spellings_limit = MAX_SPELLINGS + tree->spellings.count - before;
}

void alias_note_entry(struct node *parent, const char *text, bool present)
{
	struct table *index = &parent->tree->spellings;

	assert_locked(&parent->tree->lock);
	if (!alias_ignores_case(parent))
		return;
	if (!present)
		spellings_remove(index, parent->id, text);
	else if (parent->spellings_epoch == parent->tree->spellings_epoch &&
		 spellings_add(index, parent->id, text) < 0)
		parent->spellings_epoch = 0;
}

/* An entry of which `text` may be an alias. The index may hold names that have been forgotten. */
static struct spelling *find_candidate(struct node *parent, const char *text)
{
	struct table *index = &parent->tree->spellings;
	struct spelling *found;

	if (!alias_ignores_case(parent))
		return NULL;
	index_directory(parent);
	while ((found = spellings_find_other(index, parent->id, text)) &&
	       !is_present(parent, found->text))
		spellings_remove(index, parent->id, found->text);
	return found;
}

/* Asking the backing mount */

static int check_alias(struct node *parent, const char *text, const char *other)
{
	struct tree *tree = parent->tree;
	struct path_ref ref;
	struct writeback_route route = { 0 };

	/* The backing mount may not have the name yet, or may have it elsewhere. */
	if (pending_covers(parent, text))
		return alias_ignores_case(parent) ? BACKING_ALIAS : -ENOENT;

	int result = path_ref_take(&ref, parent, text);

	if (!result)
		result = unlocked(tree,
				  writeback_route_take(tree->writeback, ref.path, &route)
					  ?: backing_check_alias(tree->backing, route.path, other));
	writeback_route_release(&route);
	path_ref_release(&ref);
	return result;
}

struct probe {
	unsigned entries;
	char text[SPELLING_SIZE];
};

static int choose_name(void *context, uint64_t parent, const char *text,
		       const struct meta_entry *entry)
{
	struct probe *probe = context;

	if (!entry->id || !spelling_has_case(text))
		return ++probe->entries < MAX_PROBE_ENTRIES ? 0 : -ENOENT;
	memcpy(probe->text, text, strlen(text) + 1);
	return 1;
}

void alias_probe(struct node *directory, const char *text)
{
	struct tree *tree = directory->tree;
	char varied[SPELLING_SIZE];
	struct meta_entry entry;

	assert_locked(&tree->lock);
	if (case_is_known(tree) || alias_ignores_case(directory) ||
	    backing_is_down(tree->backing) || !spelling_vary(text, varied))
		return;

	/* A spelling that has been asked for may linger as absent in the backing mount's cache. */
	bool may_linger = entry_get(directory, varied, &entry) == 0 && !entry.id;
	int result = check_alias(directory, text, varied);

	if (result == BACKING_ALIAS)
		node_mark(tree->root, META_NODE_IGNORES_CASE);
	else if (result == BACKING_NOT_ALIAS && !may_linger)
		node_mark(tree->root, META_NODE_MINDS_CASE);
	if (result == BACKING_ALIAS && tree->writeback)
		writeback_ignore_case(tree->writeback);
}

void alias_probe_any(struct node *directory)
{
	struct tree *tree = directory->tree;
	struct probe probe;

	assert_locked(&tree->lock);
	probe.entries = 0;
	if (!case_is_known(tree) &&
	    meta_entry_scan(tree->meta, directory->id, choose_name, &probe) == 1)
		alias_probe(directory, probe.text);
}

/* Resolving */

int alias_resolve(struct node *parent, const char **text, char buffer[SPELLING_SIZE])
{
	struct tree *tree = parent->tree;
	struct spelling *candidate = find_candidate(parent, *text);

	assert_locked(&tree->lock);
	if (!candidate || is_present(parent, *text))
		return 0;

	uint64_t alias = XXH3_64bits(*text, strlen(*text));
	bool was_alias = candidate->alias == alias;

	memcpy(buffer, candidate->text, strlen(candidate->text) + 1);
	if (was_alias && fresh_life(tree, candidate->alias_checked)) {
		*text = buffer;
		return 0;
	}

	int64_t asked = tree_now(tree);
	int result = check_alias(parent, buffer, *text);

	candidate = find_candidate(parent, *text);
	if (result == BACKING_ALIAS && candidate && strcmp(candidate->text, buffer) == 0) {
		candidate->alias = alias;
		candidate->alias_checked = asked;
	}
	/* During an outage, a listing shows that the spelling is not a name of its own. */
	if (result == BACKING_ALIAS ||
	    (fresh_may_serve(tree, result) && (was_alias || parent->record.listed)))
		*text = buffer;
	else if (result < 0 && !means_absent(result))
		return result;
	return 0;
}

static void forget(struct node *parent, const char *text)
{
	struct meta_entry entry;

	if (entry_get(parent, text, &entry) < 0)
		return;
	entry_delete(parent, text);
	entry_release(parent->tree, &entry, false);
}

bool alias_is_likely(struct node *parent, const char *text)
{
	assert_locked(&parent->tree->lock);
	return find_candidate(parent, text) && !is_present(parent, text);
}

int alias_find(struct node *parent, const char **text, char buffer[SPELLING_SIZE],
	       struct node **node, int64_t *life)
{
	struct tree *tree = parent->tree;
	const char *asked = *text;

	assert_locked(&tree->lock);
	if ((case_is_known(tree) && !alias_ignores_case(parent)) || is_present(parent, asked))
		return lookup_find(parent, asked, node, life);
	alias_probe_any(parent);

	bool had_candidate = find_candidate(parent, asked);
	int error = alias_resolve(parent, text, buffer);

	if (!error)
		error = lookup_find(parent, *text, node, life);
	if (!error && *node)
		alias_probe(parent, *text);
	if (error || had_candidate || !find_candidate(parent, asked))
		return error;
	/* A listing, or another lookup, has meanwhile brought another spelling. */
	node_put(*node);
	*node = NULL;
	forget(parent, asked);
	error = alias_resolve(parent, text, buffer);
	return error ? error : lookup_find(parent, *text, node, life);
}

/*
 * The kernel would not learn in time what a change under one spelling does to the others. It holds
 * a directory under one spelling only, so that one can stay.
 */
bool alias_allows_caching(const struct node *parent, const char *text, const struct node *node)
{
	assert_locked(&parent->tree->lock);
	if (node ? node_type(node) == S_IFDIR || !alias_ignores_case(parent)
		 : case_is_known(parent->tree) && !alias_ignores_case(parent))
		return true;
	return !spelling_has_case(text);
}

void alias_take_spelling(struct node *directory, const char *text,
			 const struct backing_listing *listing)
{
	struct spelling *old = find_candidate(directory, text);
	struct meta_entry entry;
	struct node *node;

	assert_locked(&directory->tree->lock);
	if (!old || backing_listing_has(listing, old->text) || is_present(directory, text) ||
	    name_is_claimed(directory, old->text) || entry_get(directory, old->text, &entry) < 0 ||
	    node_load(directory->tree, entry.id, &node) < 0)
		return;
	entry_delete(directory, old->text);
	entry_put(directory, text, &entry);
	if (name_attach(directory, text, node) == 0)
		backpointer_update(node);
	node_put(node);
}
