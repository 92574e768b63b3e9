/* Open directories. Each reads from a pass, which pass.h describes with its offsets. */
#include "listing.h"

#include <stdlib.h>

#include <larder/ops/ops.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/lookup.h>

#include "hits.h"
#include "kernel_listing.h"
#include "pass.h"

struct listing {
	struct list link;
	struct node *directory;
	struct tree_client client;
	struct pass *pass; /* NULL until the first read */
	bool resumed;	   /* the pass may be older than this listing */
	bool searched;	   /* a seek has led out of an earlier pass of this listing */
	bool finished;	   /* the last read found nothing more */
	bool cached;	   /* it is a reader of the kernel's cache */
	int64_t deadline;  /* for listing_deadline() */
};

struct reading {
	struct node *directory;
	bool with_nodes;
	const struct listing *listing;
	listing_filler *fill;
	void *context;
};

static void tell_observer(struct listing *listing)
{
	const struct tree_observer *observer = &listing->directory->tree->observer;

	hit_tell_observer(listing->directory->tree);
	if (observer->listed)
		observer->listed(observer->context, listing->directory, &listing->client);
}

int listing_open(struct node *directory, const struct tree_client *client, struct listing **result,
		 struct listing_caching *caching)
{
	struct tree *tree = directory->tree;
	struct listing *listing = calloc(1, sizeof(*listing));

	if (!listing)
		return -ENOMEM;
	listing->client = *client;
	lock_acquire(&tree->lock);
	listing->directory = node_get(directory);
	list_append(&tree->listings, &listing->link);
	*caching = kernel_listing_open(directory);
	listing->cached = caching->use;
	listing->deadline = FOREVER;
	/* The kernel may need no read. */
	if (caching->use && caching->keep) {
		listing->deadline = kernel_listing_limit(directory);
		tell_observer(listing);
	}
	lock_release(&tree->lock);
	*result = listing;
	return 0;
}

struct listing *listing_resume(struct node *directory, bool cached)
{
	struct listing *listing = malloc(sizeof(*listing));

	assert_locked(&directory->tree->lock);
	if (!listing)
		return NULL;
	*listing = (struct listing){ .directory = node_get(directory),
				     .cached = cached,
				     .deadline = FOREVER };
	list_append(&directory->tree->listings, &listing->link);
	if (cached)
		kernel_listing_resume(directory);
	return listing;
}

int64_t listing_deadline(const struct listing *listing)
{
	return listing->deadline;
}

int64_t listings_expire(struct tree *tree)
{
	const struct listing *listing;
	int64_t next = FOREVER;

	lock_acquire(&tree->lock);
	list_for_each(listing, &tree->listings, link) {
		int64_t due = listing->cached ? kernel_listing_expire(listing->directory) : FOREVER;

		next = MIN(next, due);
	}
	lock_release(&tree->lock);
	return next;
}

static void listing_free(struct listing *listing)
{
	if (listing->cached)
		kernel_listing_close(listing->directory);
	list_remove(&listing->link);
	node_put(listing->directory);
	free(listing);
}

void listing_close(struct listing *listing)
{
	struct tree *tree = listing->directory->tree;

	lock_acquire(&tree->lock);
	pass_leave(listing->directory, listing->pass, listing->finished);
	listing_free(listing);
	lock_release(&tree->lock);
}

void listings_close_all(struct tree *tree)
{
	struct listing *listing;
	struct listing *next;

	assert_locked(&tree->lock);
	list_for_each_safe(listing, next, &tree->listings, link) {
		pass_leave(listing->directory, listing->pass, true);
		listing_free(listing);
	}
	passes_drop_all(tree);
}

static bool offer_name(const struct reading *reading, const char *name, uint64_t id, mode_t type,
		       uint64_t next_offset)
{
	const struct node_info info = { .attributes = { .st_ino = id, .st_mode = type } };

	return reading->fill(reading->context, name, &info, next_offset);
}

static bool offer_dots(const struct reading *reading, uint64_t offset)
{
	const struct name *name = node_name(reading->directory);
	const struct node *node = offset && name ? name->parent : reading->directory;

	return offer_name(reading, offset ? ".." : ".", node->id, S_IFDIR, offset + 1);
}

/* Telling the kernel again what it already has would only reload every unloaded node. */
static bool wants_node(const struct reading *reading, uint64_t id)
{
	return reading->with_nodes && !(reading->listing->pass->repeated &&
					nodeid_is_unloaded(reading->directory->tree, id));
}

/* Only the reply to a lookup can make the kernel drop a symlink's text in time. */
static bool expose(const struct reading *reading, const char *name, struct node *node,
		   struct node_info *info)
{
	if (lookup_expose(reading->directory, name, node, info) < 0)
		return false;
	if (info->link_outdated)
		nodeid_forget(node, 1);
	return !info->link_outdated;
}

static bool offer_entry(const struct reading *reading, const struct snapshot_entry *entry)
{
	uint64_t next_offset = pass_offset_after(reading->listing->pass, entry->name);
	struct node *node = NULL;
	struct node_info info;
	int64_t life = 0;
	bool fitted;

	if (wants_node(reading, entry->id))
		lookup_recall(reading->directory, entry->name, &node, &life);
	if (node && life && expose(reading, entry->name, node, &info)) {
		fitted = reading->fill(reading->context, entry->name, &info, next_offset);
		if (!fitted)
			nodeid_forget(node, 1);
	} else {
		fitted = offer_name(reading, entry->name, entry->id, entry->type, next_offset);
	}
	node_put(node);
	return fitted;
}

/* A directory that was just opened must not show what was removed or replaced before that. */
static bool offer_if_present(const struct reading *reading, struct snapshot_entry entry)
{
	struct meta_entry now;

	if (reading->listing->resumed && entry_get(reading->directory, entry.name, &now) == 0 &&
	    !now.flags) {
		entry.id = now.id;
		entry.type = now.type;
	}
	return !entry.id || offer_entry(reading, &entry);
}

static int begin_pass(struct listing *listing)
{
	struct node *directory = listing->directory;
	const struct tree_observer *observer = &directory->tree->observer;

	hit_tell_observer(directory->tree);
	if (!fresh_listing_life(directory) && observer->missed)
		observer->missed(observer->context, directory, NULL, &listing->client);

	struct listing_version before = kernel_listing_version(directory);
	int error = pass_begin(directory, &listing->pass);

	if (error)
		return error;
	if (listing->cached)
		kernel_listing_fill(directory, &listing->pass->snapshot, before);
	tell_observer(listing);
	return 0;
}

/* Gives the index of the first entry to read at `offset`, and a pass to the listing if need be. */
static int seek(struct listing *listing, uint64_t offset, size_t *index)
{
	struct pass *old = listing->pass;

	*index = 0;
	/* A search reads the whole directory, which a client that seeks at random would repeat. */
	if (old && offset && (pass_find(old, offset, index) || listing->searched))
		return 0;
	listing->searched = old && offset;
	listing->pass = NULL;
	listing->resumed = offset;
	pass_leave(listing->directory, old, listing->finished);
	return offset ? pass_resume(listing->directory, offset, &listing->pass, index)
		      : begin_pass(listing);
}

static int read_from(struct listing *listing, uint64_t offset, const struct reading *reading)
{
	size_t index;
	int error = seek(listing, offset, &index);

	if (error)
		return error;

	const struct snapshot *snapshot = &listing->pass->snapshot;

	if (listing->cached)
		listing->deadline = kernel_listing_limit(listing->directory);
	listing->finished = offset >= PASS_DOTS && index == snapshot->count;
	for (; offset < PASS_DOTS; offset++)
		if (!offer_dots(reading, offset))
			return 0;
	while (index < snapshot->count && offer_if_present(reading, snapshot->entries[index]))
		index++;
	return 0;
}

int listing_read(struct listing *listing, uint64_t offset, bool with_nodes, listing_filler *fill,
		 void *context)
{
	struct reading reading = { listing->directory, with_nodes, listing, fill, context };

	return locked(listing->directory->tree, read_from(listing, offset, &reading));
}
