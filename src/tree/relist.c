/* Getting all of a directory's entries, from the database or from the backing mount. */
#include <larder/tree/internal/relist.h>

#include <sched.h>
#include <stdlib.h>
#include <string.h>

#include <larder/tree/internal/alias.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/observe.h>
#include <larder/tree/internal/path_ref.h>
#include <larder/tree/internal/pending.h>

#define MAX_ENTRIES	    ((size_t)1 << 25)
#define MAX_UNASKED_ENTRIES ((size_t)1 << 18)

/* One round trip brings about this many entries of a listing. */
#define ENTRIES_A_LOOKUP       64
#define LOOKUPS_BEFORE_LISTING 8
/* What an entry adds to the size of a directory, on most filesystems at least. */
#define BYTES_AN_ENTRY 32

/* A listing that takes longer than this may be of a huge directory, so lookups go past it. */
#define SHORT_LISTING SECOND

/* A long listing lets others have the lock after this many entries. */
#define BATCH 32

void snapshot_finish(struct snapshot *snapshot)
{
	for (size_t i = 0; i < snapshot->count; i++)
		free(snapshot->entries[i].name);
	free(snapshot->entries);
	*snapshot = (struct snapshot){ 0 };
}

static int snapshot_add(struct snapshot *snapshot, const char *name, uint64_t id, mode_t type)
{
	if (snapshot->count == snapshot->capacity) {
		size_t larger = MAX(2 * snapshot->capacity, 16);
		void *entries = reallocarray(snapshot->entries, larger, sizeof(*snapshot->entries));

		if (!entries)
			return -ENOMEM;
		snapshot->entries = entries;
		snapshot->capacity = larger;
	}

	char *copy = strdup(name);

	if (!copy)
		return -ENOMEM;
	snapshot->entries[snapshot->count++] = (struct snapshot_entry){ id, type, copy };
	return 0;
}

/* From the backing mount */

struct intake {
	struct node *directory;
	struct backing_listing listing;
	int64_t asked;
	bool for_client;
	bool complete;		   /* every entry was recorded */
	struct snapshot *snapshot; /* to fill, or NULL */
};

static int take_entry(struct intake *intake, const struct backing_dirent *entry)
{
	struct stat_result answer = { .found = &entry->attributes,
				      .asked = intake->asked,
				      .listed = true,
				      .type_only = !entry->has_attributes };
	mode_t type = entry->attributes.st_mode & S_IFMT;
	struct node *node = NULL;
	bool recorded = type && observe_name(intake->directory, entry->name, &answer, &node) == 0;
	uint64_t id = node ? node->id : 0;
	struct meta_entry known;

	if (node && !intake->snapshot)
		fresh_expire_if_young(node);
	node_put(node);
	intake->complete &= recorded;
	if (!recorded && entry_get(intake->directory, entry->name, &known) == 0)
		id = known.id;
	if (!recorded && !id)
		id = meta_new_id(intake->directory->tree->meta);
	return id && intake->snapshot ? snapshot_add(intake->snapshot, entry->name, id, type) : 0;
}

/*
 * Revalidates an open file or a directory that a listing lacks. sshfs caches listings, so the
 * listing may be older than the lookup that found the node; the newer answer wins. Returns false if
 * the check failed.
 */
static bool check_if_in_use(struct tree *tree, uint64_t id)
{
	struct node *node;

	if (!tree->remote || !(node_find(tree, id) || hits_is_open(tree->hit_table, id)) ||
	    node_load(tree, id, &node) < 0)
		return true;

	bool in_use = node_is_open(node) || node_type(node) == S_IFDIR;
	int error = in_use && !node->changes ? fresh_revalidate(node) : 0;

	node_put(node);
	return !error || error == -ESTALE;
}

/* Without the lock. */
static int drop_if_unlisted(void *context, uint64_t parent, const char *name,
			    const struct meta_entry *entry)
{
	struct intake *intake = context;
	const struct backing_listing *listing = &intake->listing;
	struct stat_result absence = { .asked = intake->asked, .listed = true };
	struct tree *tree = intake->directory->tree;
	struct node *node = NULL;

	if (backing_listing_has(listing, name))
		return 0;
	lock_acquire(&tree->lock);
	intake->complete &= check_if_in_use(tree, entry->id) &&
			    observe_name(intake->directory, name, &absence, &node) == 0;
	node_put(node);
	lock_release(&tree->lock);
	return 0;
}

/* New names go in before old ones go out, so a hard link that has moved keeps its copy. */
static int take_listing(struct intake *intake)
{
	struct node *directory = intake->directory;
	struct tree *tree = directory->tree;

	for (size_t i = 0; i < intake->listing.count; i++) {
		alias_take_spelling(directory, intake->listing.entries[i].name, &intake->listing);

		int error = take_entry(intake, &intake->listing.entries[i]);

		if (error)
			return error;
		if (i % BATCH == BATCH - 1)
			unlocked(tree, sched_yield());
	}
	if (unlocked(tree, meta_entry_scan(tree->meta, directory->id, drop_if_unlisted, intake)))
		intake->complete = false;
	directory->record.children = intake->listing.count;
	if (intake->complete) {
		directory->record.listed = intake->asked;
		directory->record.flags &= ~META_NODE_LISTED_UNASKED;
		directory->record.flags |= intake->for_client ? 0 : META_NODE_LISTED_UNASKED;
	}
	node_save(directory);
	return 0;
}

static int relist(struct node *directory, size_t limit, bool for_client, struct snapshot *snapshot)
{
	struct tree *tree = directory->tree;
	struct intake intake = { .directory = directory,
				 .for_client = for_client,
				 .complete = true,
				 .snapshot = snapshot };
	struct path_ref ref;

	directory->listing = true;
	directory->listing_began = clock_monotonic();
	directory->lookups_asked = 0;

	int error = path_ref_take(&ref, directory, NULL);

	intake.asked = tree_now(tree);
	if (!error)
		error = unlocked(tree, writeback_readdir(tree->writeback, tree->backing, ref.path,
							 limit, &intake.listing));
	path_ref_release(&ref);
	if (!error)
		error = take_listing(&intake);
	if (!error)
		alias_probe_any(directory);
	backing_listing_finish(&intake.listing);
	directory->listing = false;
	tree_signal(tree);
	return error;
}

size_t relist_expected_entries(const struct node *directory)
{
	const struct meta_node *record = &directory->record;

	assert_locked(&directory->tree->lock);
	return record->children ? record->children : record->attributes.st_size / BYTES_AN_ENTRY;
}

/* An object store's client lists by itself where that helps, or asks about every entry it lists. */
bool listing_saves_lookups(const struct tree *tree)
{
	return tree->remote && !backing_reads_in_order(tree->backing);
}

/*
 * Lists the directory once the lookups counted in it have cost about as many round trips as a
 * listing would. Returns whether it was listed. Waits.
 */
static bool relist_if_affordable(struct node *directory)
{
	size_t affordable = (size_t)directory->lookups_asked * ENTRIES_A_LOOKUP;

	if (!listing_saves_lookups(directory->tree) || directory->listing ||
	    directory->lookups_asked < LOOKUPS_BEFORE_LISTING ||
	    affordable < relist_expected_entries(directory))
		return false;

	int error = relist(directory, 4 * affordable, false, NULL);

	if (error == -E2BIG)
		directory->record.children = MIN(8 * affordable, MAX_ENTRIES);
	return !error;
}

bool relist_if_cheaper(struct node *directory)
{
	struct tree *tree = directory->tree;

	assert_locked(&directory->tree->lock);
	directory->lookups_asked++;
	return tree->ttl && !fresh_life(tree, fresh_listed(directory)) &&
	       relist_if_affordable(directory);
}

void relist_for_opens(struct node *directory, int64_t age)
{
	struct tree *tree = directory->tree;

	assert_locked(&directory->tree->lock);
	if (!tree->remote || directory->listing || tree_now(tree) - fresh_listed(directory) < age)
		return;
	directory->lookups_asked++;
	relist_if_affordable(directory);
}

/* From the database */

struct recollection {
	struct snapshot *snapshot;
	bool strict;
};

/* Without the lock. */
static int recall_entry(void *context, uint64_t parent, const char *name,
			const struct meta_entry *entry)
{
	const struct recollection *recollection = context;

	if (entry->flags && recollection->strict)
		return -ESTALE;
	return entry->id ? snapshot_add(recollection->snapshot, name, entry->id, entry->type) : 0;
}

static int recall(struct snapshot *snapshot, struct node *directory, bool strict)
{
	struct tree *tree = directory->tree;
	struct recollection recollection = { snapshot, strict };
	int error = unlocked(
		tree, meta_entry_scan(tree->meta, directory->id, recall_entry, &recollection));

	/* Names may have been forgotten meanwhile, or a write lost. */
	if (!error && !(strict ? fresh_listed(directory) : directory->record.listed))
		error = -ESTALE;
	if (error)
		snapshot_finish(snapshot);
	return error;
}

static int await_other_listing(struct node *directory)
{
	int error = 0;

	while (directory->listing && !error)
		error = tree_wait(directory->tree, FOREVER);
	return error;
}

int snapshot_recall(struct snapshot *snapshot, struct node *directory)
{
	struct tree *tree = directory->tree;
	struct recollection recollection = { snapshot, false };

	assert_locked(&directory->tree->lock);
	return unlocked(tree,
			meta_entry_scan(tree->meta, directory->id, recall_entry, &recollection));
}

int snapshot_take_anew(struct snapshot *snapshot, struct node *directory)
{
	assert_locked(&directory->tree->lock);

	int error = await_other_listing(directory);

	return error ? error : relist(directory, MAX_ENTRIES, true, snapshot);
}

int relist_if_unknown(struct node *directory, bool for_client)
{
	assert_locked(&directory->tree->lock);

	int error = await_other_listing(directory);

	if (error || directory->record.listed)
		return error;
	if (relist_expected_entries(directory) > MAX_UNASKED_ENTRIES)
		return -E2BIG;
	error = relist(directory, MAX_UNASKED_ENTRIES, for_client, NULL);
	if (error == -E2BIG)
		directory->record.children = 2 * MAX_UNASKED_ENTRIES;
	return error;
}

bool relist_is_fresh(const struct node *directory)
{
	return fresh_life(directory->tree, fresh_listed(directory));
}

static int relist_if_short(struct node *directory, size_t limit, bool for_client)
{
	if (relist_expected_entries(directory) > limit)
		return -E2BIG;

	int error = relist(directory, limit, for_client, NULL);

	if (error == -E2BIG)
		directory->record.children = MIN(2 * limit, MAX_ENTRIES);
	return error;
}

int relist_if_expired(struct node *directory, size_t limit)
{
	assert_locked(&directory->tree->lock);
	if (directory->listing || fresh_listing_life(directory))
		return -EALREADY;
	return relist_if_short(directory, limit, true);
}

void relist_for_lookup(struct node *directory, struct lookup_plan plan)
{
	struct tree *tree = directory->tree;
	int64_t deadline = directory->listing_began + SHORT_LISTING;

	assert_locked(&tree->lock);
	if (plan.limit && !directory->listing && !relist_is_fresh(directory) &&
	    !backing_is_down(tree->backing))
		relist_if_short(directory, plan.limit, false);
	while (plan.limit && directory->listing && clock_monotonic() < deadline)
		if (tree_wait(tree, deadline) < 0)
			break;
	if (plan.for_missing && relist_is_fresh(directory) && !fresh_listing_life(directory)) {
		directory->record.flags &= ~META_NODE_LISTED_UNASKED;
		node_save(directory);
	}
}

static bool recall_fresh(struct snapshot *snapshot, struct node *directory)
{
	return directory->standing == NODE_CURRENT && fresh_listing_life(directory) &&
	       recall(snapshot, directory, true) == 0;
}

/* After a crash the database may lack changes that the overlay of write-back has. */
static bool recall_offline(struct snapshot *snapshot, struct node *directory)
{
	pending_observe_entries(directory);
	return recall(snapshot, directory, false) == 0;
}

int snapshot_take(struct snapshot *snapshot, struct node *directory)
{
	int error;

	assert_locked(&directory->tree->lock);
	do {
		if (recall_fresh(snapshot, directory))
			return 0;
		if (!directory->listing)
			break;
		error = await_other_listing(directory);
		if (error)
			return error;
	} while (true);

	if (fresh_is_offline(directory->tree) && recall_offline(snapshot, directory))
		return 0;
	error = relist(directory, MAX_ENTRIES, true, snapshot);
	if (!error)
		return 0;
	snapshot_finish(snapshot);
	if (means_absent(error) || error == -ELOOP) {
		fresh_revalidate(directory);
		return -ENOENT;
	}
	if (fresh_may_serve(directory->tree, error) && recall_offline(snapshot, directory))
		return 0;
	return error == -E2BIG ? -EOVERFLOW : error;
}
