/* Passes over directories, and the offsets in them; pass.h has the overview. */
#include "pass.h"

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

/* The bounds on kept passes. The one that was used last may exceed MAX_KEPT_ENTRIES. */
#define MAX_KEPT	 64
#define MAX_KEPT_ENTRIES ((size_t)1 << 21)
#define MAX_IDLE	 (60 * SECOND)

/* Offsets */

static uint64_t seed_of(const struct node *directory)
{
	return directory->id ^ (uint64_t)directory->record.generation << 32;
}

/* An offset is signed, and lies above those of the dots. */
static uint64_t offset_after(uint64_t seed, const char *name)
{
	return MAX(XXH3_64bits_withSeed(name, strlen(name), seed) >> 2, PASS_DOTS + 1);
}

uint64_t pass_offset_after(const struct pass *pass, const char *name)
{
	return offset_after(pass->seed, name);
}

/* Without the lock. */
static int fill_slots(struct pass *pass)
{
	pass->slot_count = 2 * pass->snapshot.count + 1;
	pass->slots = calloc(pass->slot_count, sizeof(*pass->slots));
	if (!pass->slots)
		return -ENOMEM;
	for (size_t i = 0; i < pass->snapshot.count; i++) {
		uint64_t slot = pass_offset_after(pass, pass->snapshot.entries[i].name);

		while (pass->slots[slot % pass->slot_count])
			slot++;
		pass->slots[slot % pass->slot_count] = i + 1;
	}
	return 0;
}

bool pass_find(const struct pass *pass, uint64_t offset, size_t *index)
{
	*index = 0;
	if (offset <= PASS_DOTS)
		return true;
	for (uint64_t slot = offset; (*index = pass->slots[slot % pass->slot_count]); slot++)
		if (pass_offset_after(pass, pass->snapshot.entries[*index - 1].name) == offset)
			return true;
	return false;
}

static size_t index_after(const struct pass *pass, const char *name)
{
	size_t index = 0;

	while (index < pass->snapshot.count &&
	       strcmp(pass->snapshot.entries[index].name, name) <= 0)
		index++;
	return index;
}

/* Keeping passes */

/* Waits, since a pass may have millions of names to free. */
static void put(struct tree *tree, struct pass *pass)
{
	assert_locked(&tree->lock);
	if (--pass->references)
		return;
	lock_release(&tree->lock);
	snapshot_finish(&pass->snapshot);
	free(pass->slots);
	free(pass);
	lock_acquire(&tree->lock);
}

/* Waits. */
static void drop(struct tree *tree, struct pass *pass)
{
	list_remove(&pass->link);
	put(tree, pass);
}

/* A kept pass that is past a bound, or is the third of `directory`; or NULL. */
static struct pass *find_excess(struct tree *tree, uint64_t directory)
{
	size_t count = 0, entries = 0, of_directory = 0;
	struct pass *pass;

	list_for_each(pass, &tree->passes, link) {
		entries += count ? pass->snapshot.count : 0;
		of_directory += pass->directory == directory;
		if (++count > MAX_KEPT || entries > MAX_KEPT_ENTRIES || of_directory > 2 ||
		    tree_now(tree) - pass->left > MAX_IDLE)
			return pass;
	}
	return NULL;
}

void pass_leave(struct node *directory, struct pass *pass, bool finished)
{
	struct tree *tree = directory->tree;

	assert_locked(&tree->lock);
	if (!pass)
		return;
	pass->references -= !list_empty(&pass->link);
	list_remove(&pass->link);
	pass->left = tree_now(tree);
	if (finished)
		put(tree, pass);
	else
		list_prepend(&tree->passes, &pass->link);
	while ((pass = find_excess(tree, directory->id)))
		drop(tree, pass);
}

void passes_drop_all(struct tree *tree)
{
	assert_locked(&tree->lock);
	while (!list_empty(&tree->passes))
		drop(tree, list_first(&tree->passes, struct pass, link));
}

/* Beginning and resuming */

int pass_begin(struct node *directory, struct pass **result)
{
	struct tree *tree = directory->tree;
	struct pass *pass = malloc(sizeof(*pass));

	assert_locked(&tree->lock);
	if (!pass)
		return -ENOMEM;
	*pass = (struct pass){ .references = 1,
			       .directory = directory->id,
			       .seed = seed_of(directory),
			       .begun = tree_now(tree) };
	list_init(&pass->link);
	directory->last_pass = pass->begun;

	int error = snapshot_take(&pass->snapshot, directory);

	if (!error)
		error = unlocked(tree, fill_slots(pass));
	if (error) {
		put(tree, pass);
		return error;
	}
	pass->repeated = directory->last_listed == directory->record.listed;
	directory->last_listed = directory->record.listed;
	/* The pass is kept from now on, because the next open can overtake this reader's release.
	 */
	pass->references++;
	pass->left = tree_now(tree);
	list_prepend(&tree->passes, &pass->link);
	*result = pass;
	return 0;
}

/*
 * The kept pass to go on in, or NULL. Only the directory's latest pass will do, because an earlier
 * one may lack names that were made before the reader began.
 */
static struct pass *find_latest(const struct node *directory)
{
	struct tree *tree = directory->tree;
	struct pass *pass;

	list_for_each(pass, &tree->passes, link)
		if (pass->begun == directory->last_pass && tree_now(tree) - pass->left <= MAX_IDLE)
			return pass;
	return NULL;
}

struct search {
	uint64_t seed, offset;
	char *name;
};

/* Without the lock. */
static int match_entry(void *context, uint64_t parent, const char *name,
		       const struct meta_entry *entry)
{
	struct search *search = context;

	if (offset_after(search->seed, name) != search->offset)
		return 0;
	search->name = strdup(name);
	return 1;
}

/*
 * The name that comes before `offset`, for the caller to free; or NULL. The database has a name
 * that was removed until the directory is next listed on the backing mount. Waits.
 */
static char *recall_name(const struct node *directory, uint64_t offset)
{
	struct tree *tree = directory->tree;
	struct search search = { .seed = seed_of(directory), .offset = offset };
	struct pass *pass;
	size_t index;

	if (offset <= PASS_DOTS)
		return NULL;
	list_for_each(pass, &tree->passes, link)
		if (pass->directory == directory->id && pass_find(pass, offset, &index))
			return strdup(pass->snapshot.entries[index - 1].name);
	unlocked(tree, meta_entry_scan(tree->meta, directory->id, match_entry, &search));
	return search.name;
}

int pass_resume(struct node *directory, uint64_t offset, struct pass **pass, size_t *index)
{
	assert_locked(&directory->tree->lock);

	struct pass *latest = find_latest(directory);
	char *name = NULL;
	int error = 0;

	if (!latest || !pass_find(latest, offset, index)) {
		name = recall_name(directory, offset);
		latest = find_latest(directory);
	}
	if (latest) {
		latest->references++;
		*pass = latest;
	} else {
		error = pass_begin(directory, pass);
	}
	if (!error && !pass_find(*pass, offset, index) && name)
		*index = index_after(*pass, name);
	free(name);
	return error;
}
