/* Open directories. Each reads from its own snapshot, so that its offsets always hold. */
#include "listing.h"

#include <stdlib.h>

#include <larder/ops/ops.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/lookup.h>

#define DOTS 2

struct listing {
	struct list link;
	struct node *directory;
	struct tree_client client;
	struct snapshot snapshot;
	bool taken;
	bool repeated; /* the kernel has read this very listing of the directory before */
};

struct reading {
	struct node *directory;
	bool with_nodes, repeated;
	listing_filler *fill;
	void *context;
};

int listing_open(struct node *directory, const struct tree_client *client, struct listing **result)
{
	struct tree *tree = directory->tree;
	struct listing *listing = calloc(1, sizeof(*listing));

	if (!listing)
		return -ENOMEM;
	listing->client = *client;
	lock_acquire(&tree->lock);
	listing->directory = node_get(directory);
	list_append(&tree->listings, &listing->link);
	lock_release(&tree->lock);
	*result = listing;
	return 0;
}

static void listing_free(struct listing *listing)
{
	list_remove(&listing->link);
	node_put(listing->directory);
	snapshot_finish(&listing->snapshot);
	free(listing);
}

void listing_close(struct listing *listing)
{
	struct tree *tree = listing->directory->tree;

	snapshot_finish(&listing->snapshot);
	lock_acquire(&tree->lock);
	listing_free(listing);
	lock_release(&tree->lock);
}

void listings_close_all(struct tree *tree)
{
	struct listing *listing;
	struct listing *next;

	assert_locked(&tree->lock);
	list_for_each_safe(listing, next, &tree->listings, link)
		listing_free(listing);
}

static bool offer_name(const struct reading *reading, const char *name, uint64_t id, mode_t type,
		       uint64_t offset)
{
	const struct node_info info = { .attributes = { .st_ino = id, .st_mode = type } };

	return reading->fill(reading->context, name, &info, offset + 1);
}

static bool offer_dots(const struct reading *reading, uint64_t offset)
{
	const struct name *name = node_name(reading->directory);
	const struct node *node = offset && name ? name->parent : reading->directory;

	return offer_name(reading, offset ? ".." : ".", node->id, S_IFDIR, offset);
}

/* Telling the kernel again what it already has would only reload every unloaded node. */
static bool wants_node(const struct reading *reading, uint64_t id)
{
	return reading->with_nodes &&
	       !(reading->repeated && nodeid_is_unloaded(reading->directory->tree, id));
}

static bool offer_entry(const struct reading *reading, const struct snapshot_entry *entry,
			uint64_t offset)
{
	struct node *node = NULL;
	struct node_info info;
	int64_t life = 0;
	bool fitted;

	if (wants_node(reading, entry->id))
		lookup_recall(reading->directory, entry->name, &node, &life);
	if (node && life && lookup_expose(reading->directory, entry->name, node, &info) == 0) {
		fitted = reading->fill(reading->context, entry->name, &info, offset + 1);
		if (!fitted)
			nodeid_forget(node, 1);
	} else {
		fitted = offer_name(reading, entry->name, entry->id, entry->type, offset);
	}
	node_put(node);
	return fitted;
}

static int take_snapshot(struct listing *listing)
{
	struct node *directory = listing->directory;
	const struct tree_observer *observer = &directory->tree->observer;
	bool missed = !fresh_listing_life(directory);

	snapshot_finish(&listing->snapshot);
	if (missed && observer->missed)
		observer->missed(observer->context, directory, NULL, &listing->client);

	int error = snapshot_take(&listing->snapshot, directory);

	if (!error && observer->listed)
		observer->listed(observer->context, directory, &listing->snapshot, &listing->client,
				 missed);
	return error;
}

static int read_from(struct listing *listing, uint64_t offset, struct reading *reading)
{
	struct snapshot *snapshot = &listing->snapshot;
	struct node *directory = listing->directory;

	if (!offset || !listing->taken) {
		int error = take_snapshot(listing);

		listing->taken = !error;
		if (error)
			return error;
		listing->repeated = directory->offered == directory->record.listed;
		directory->offered = directory->record.listed;
	}
	reading->repeated = listing->repeated;
	for (; offset < DOTS; offset++)
		if (!offer_dots(reading, offset))
			return 0;
	while (offset - DOTS < snapshot->count &&
	       offer_entry(reading, &snapshot->entries[offset - DOTS], offset))
		offset++;
	return 0;
}

int listing_read(struct listing *listing, uint64_t offset, bool with_nodes, listing_filler *fill,
		 void *context)
{
	struct reading reading = { listing->directory, with_nodes, .fill = fill,
				   .context = context };

	return locked(listing->directory->tree, read_from(listing, offset, &reading));
}
