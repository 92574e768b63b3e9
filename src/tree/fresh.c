/* How long what is remembered may be trusted, and checking it once that is over. */
#include <larder/tree/internal/fresh.h>

#include <fcntl.h>

#include <larder/tree/internal/descriptor.h>
#include <larder/tree/internal/observe.h>
#include <larder/tree/internal/path_ref.h>
#include <larder/tree/internal/pending.h>
#include <larder/tree/internal/version.h>

/* A file that was changed within this many seconds may still be being written. */
#define YOUNG 2

int64_t fresh_life(const struct tree *tree, int64_t checked)
{
	assert_locked(&tree->lock);
	if (checked <= 0)
		return 0;
	if (tree->ttl == FOREVER)
		return FOREVER;

	int64_t age = tree_now(tree) - checked;

	return age < 0 ? 0 : MAX(tree->ttl - age, 0);
}

int64_t fresh_attributes_life(const struct node *node)
{
	assert_locked(&node->tree->lock);
	if (node->record.flags & (META_NODE_EXPIRED | META_NODE_TYPE_ONLY | META_NODE_TOUCHED))
		return 0;
	return fresh_life(node->tree, node->record.checked);
}

void fresh_expire_if_young(struct node *node)
{
	int64_t age = clock_wall() / SECOND - node->record.attributes.st_mtim.tv_sec;

	assert_locked(&node->tree->lock);
	if (node_type(node) == S_IFREG && !node->lookups && age >= -YOUNG && age <= YOUNG)
		node_mark(node, META_NODE_EXPIRED);
}

int64_t fresh_listed(const struct node *directory)
{
	const struct tree *tree = directory->tree;
	int64_t listed = directory->record.listed;

	assert_locked(&directory->tree->lock);
	if (listed <= MAX(meta_trusted_since(tree->meta), LISTED_LONG_AGO))
		return 0;
	return listed <= tree_now(tree) ? listed : 0;
}

int64_t fresh_listing_life(const struct node *directory)
{
	assert_locked(&directory->tree->lock);
	if (directory->record.flags & META_NODE_LISTED_UNASKED)
		return 0;
	return fresh_life(directory->tree, fresh_listed(directory));
}

int64_t node_listing_age(const struct node *node)
{
	return tree_now(node->tree) - fresh_listed(node);
}

int64_t fresh_name_life(const struct node *parent, const struct meta_entry *entry,
			const struct node *node)
{
	assert_locked(&parent->tree->lock);

	int64_t checked = MAX(entry->checked, fresh_listed(parent));

	if (entry->flags)
		return 0;
	if (!node)
		return fresh_life(parent->tree, checked);

	const struct meta_node *record = &node->record;

	/* A change seen under another of its names may be one that left this name behind. */
	if ((record->flags & (META_NODE_EXPIRED | META_NODE_TYPE_ONLY)) ||
	    (record->entries > 1 && checked < record->known_since))
		return 0;
	return fresh_life(parent->tree, node->edited ? checked : MIN(checked, record->checked));
}

bool fresh_may_serve(const struct tree *tree, ssize_t error)
{
	assert_locked(&tree->lock);
	return tree->offline == CONFIG_OFFLINE_SERVE &&
	       (error == -EHOSTDOWN || outcome_is_unknown(error));
}

bool fresh_is_offline(const struct tree *tree)
{
	assert_locked(&tree->lock);
	return tree->offline == CONFIG_OFFLINE_SERVE && backing_is_down(tree->backing);
}

static int revalidate_by_descriptor(struct node *node, const struct descriptor *descriptor)
{
	struct tree *tree = node->tree;
	struct backing_target target = { .file = backing_file_get(descriptor->file) };
	int64_t asked = tree_now(tree);
	struct stat found;
	int error = unlocked(tree, backing_stat(tree->backing, &target, &found));

	backing_file_put(target.file);
	if (!error)
		pending_amend(node, &found);
	if (!error)
		observe_node(node, &found, asked);
	return error;
}

int fresh_stat(struct tree *tree, const char *path, bool by_opening, struct stat *found)
{
	assert_locked(&tree->lock);
	return unlocked(tree,
			writeback_stat(tree->writeback, tree->backing, path, by_opening, found));
}

static int revalidate_by_path(struct node *node, bool by_opening)
{
	struct path_ref ref;
	struct stat found;
	int error = path_ref_take(&ref, node, NULL);

	if (error)
		return error;

	int64_t asked = tree_now(node->tree);

	error = fresh_stat(node->tree, ref.path, by_opening, &found);
	if (!error || means_absent(error))
		observe_path(node, &ref, error ? NULL : &found, asked);
	if (by_opening)
		node->closed = tree_now(node->tree);
	path_ref_release(&ref);
	return means_absent(error) ? -ESTALE : error;
}

int fresh_revalidate_by_opening(struct node *node)
{
	assert_locked(&node->tree->lock);
	return revalidate_by_path(node, true);
}

int fresh_revalidate(struct node *node)
{
	assert_locked(&node->tree->lock);

	const struct descriptor *descriptor = descriptor_best(node);
	bool own_version = node->edited || node->restamping;

	if (node->content && node->content->pending) {
		pending_refresh(node->content);
		return 0;
	}
	if (descriptor && (own_version || !node_name(node)))
		return revalidate_by_descriptor(node, descriptor);

	int error = revalidate_by_path(node, false);

	/* A user may have a file open without the right to walk its path. */
	descriptor = error == -EACCES ? descriptor_best(node) : NULL;
	return descriptor ? revalidate_by_descriptor(node, descriptor) : error;
}

int fresh_ensure(struct node *node)
{
	assert_locked(&node->tree->lock);

	int error = fresh_attributes_life(node) ||
				    (fresh_is_offline(node->tree) && !pending_covers(node, NULL))
			    ? 0
			    : fresh_revalidate(node);

	return fresh_may_serve(node->tree, error) ? 0 : error;
}

bool fresh_poll_root(struct tree *tree, struct statvfs *space)
{
	assert_locked(&tree->lock);

	struct backing_overview overview;
	int64_t asked = tree_now(tree);
	bool answered = unlocked(tree, backing_overview(tree->backing, &overview));

	if (!answered)
		asked = tree_now(tree) - (clock_monotonic() - overview.asked);
	if (overview.asked) {
		pending_amend(tree->root, &overview.root);
		observe_node(tree->root, &overview.root, asked);
	}
	if (space)
		*space = overview.space;
	return answered;
}

void fresh_describe(struct node *node, struct node_info *info)
{
	const struct meta_node *record = &node->record;
	struct stat *attributes = &info->attributes;

	assert_locked(&node->tree->lock);
	*info = (struct node_info){ .nodeid = node->nodeid, .attributes = record->attributes };
	info->generation = nodeid_generation(node);
	info->superseded = node->standing == NODE_RETIRED && !node_is_open(node);
	info->link_outdated =
		node_type(node) == S_IFLNK && (node->link_changed || version_recheck_is_due(node));
	attributes->st_ino = node->id;
	attributes->st_ctim = pending_ctime(node);
	attributes->st_blksize = 4 * KIB;
	if (record->flags & META_NODE_OWN_LINKS)
		attributes->st_nlink = MAX(attributes->st_nlink, record->entries);
	if (node->standing == NODE_REMOVED)
		attributes->st_nlink = 0;
	/* Writes that are still on their way can fail, and take the size back. */
	if (node->standing == NODE_CURRENT && !node->edited)
		info->attributes_life = fresh_attributes_life(node);
}
