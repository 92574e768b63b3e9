/* Which bytes may come from the shared tier or go to it, and which opens it may answer. */
#include "private.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

#include <larder/store/leavers.h>

/* Files that are taken whole at their open, and wait in RAM for their first read. */
#define MAX_KEPT_EACH MIB
#define MAX_KEPT      (64 * MIB)

#define READABLE_BY_ALL (S_IRUSR | S_IRGRP | S_IROTH)

static uint64_t size_of(const struct node *node)
{
	return node->record.attributes.st_size;
}

/* False if its version does not stand for one content, on every machine. */
static bool describe(const struct node *node, struct tier_file *file)
{
	struct version version = version_of(node->tree, &node->record.attributes);
	char *path;

	if (node->standing != NODE_CURRENT || node->changes || node->edited || node->restamping ||
	    (node->record.flags & META_NODE_TYPE_ONLY) || version_is_in_doubt(node) ||
	    place_path(node, &path) < 0)
		return false;
	*file = tier_file_of(node->tree->tier, path, &version);
	file->id = node->id;
	free(path);
	return true;
}

static bool is_still(const struct node *node, const struct tier_file *file)
{
	struct tier_file now;

	return describe(node, &now) && tier_file_equal(&now, file);
}

/* Without a real ctime, what we wrote or moved here can have the version of what it replaced. */
static bool may_be_mistaken(const struct node *node)
{
	const struct stat *known = &node->record.attributes;

	if (!version_is_coarse(node) && !timespec_equal(known->st_ctim, known->st_mtim))
		return false;
	for (; node_name(node); node = node_name(node)->parent)
		if (node->record.flags & (META_NODE_CHANGED_LOCALLY | META_NODE_OWN_LINKS))
			return true;
	return false;
}

void share_note_own_doing(struct node *node)
{
	if (!node->tree->tier)
		return;
	if (node->content)
		share_forget(node->content);
	if (!(node->record.flags & META_NODE_CHANGED_LOCALLY))
		node_mark(node, META_NODE_CHANGED_LOCALLY);
}

/* Opening */

void share_note_descriptor(const struct descriptor *descriptor)
{
	struct node *node = descriptor->content->node;
	const struct stat *known = &node->record.attributes;

	if (!node->tree->tier)
		return;
	descriptor->content->share.opened_in_doubt |= version_is_in_doubt(node);
	if (descriptor->access == O_RDONLY && node_name(node))
		node_name(node)->parent->admission =
			(struct admission){ known->st_uid, known->st_gid, known->st_mode,
					    tree_now(node->tree) };
}

/*
 * The backing mount has lately let us read a file just like it, in the same directory. With any
 * other mode than these, it may have been an ACL that did.
 */
static bool is_surely_readable(const struct node *node)
{
	const struct stat *known = &node->record.attributes;
	const struct admission *admission = &node_name(node)->parent->admission;
	mode_t readers = known->st_mode & READABLE_BY_ALL;

	return (readers == READABLE_BY_ALL || readers == S_IRUSR) &&
	       admission->uid == known->st_uid && admission->gid == known->st_gid &&
	       admission->mode == known->st_mode && fresh_life(node->tree, admission->time);
}

static bool needs_no_open(const struct node *node, struct tier_file *file)
{
	return fresh_attributes_life(node) && !(node->record.flags & META_NODE_VOLATILE) &&
	       describe(node, file) && !may_be_mistaken(node) && is_surely_readable(node);
}

void share_forget(struct content *content)
{
	struct share *share = &content->share;

	if (share->kept)
		content->node->tree->kept_bytes -= share->kept_version.size;
	free(share->kept);
	share->kept = NULL;
}

static bool has_kept(const struct content *content)
{
	const struct version *kept = &content->share.kept_version;
	const struct node *node = content->node;

	return content->share.kept && !node->changes && kept->size == size_of(node) &&
	       timespec_equal(kept->mtime, node->record.attributes.st_mtim);
}

/* All of it is taken at once, so that no later read can find that the version has gone. */
static void keep_whole(struct content *content, const struct tier_file *file)
{
	struct node *node = content->node;
	struct tree *tree = node->tree;
	struct version version = version_of(tree, &node->record.attributes);
	struct tier_file now;
	char *bytes;

	if (tree->kept_bytes >= MAX_KEPT ||
	    copy_state_of(tree->store, node->id, &version) != COPY_ABSENT ||
	    unlocked(tree, tier_read_as_reader(tree->tier, file, &bytes)) < 0)
		return;
	if (tree->kept_bytes >= MAX_KEPT || !needs_no_open(node, &now) ||
	    !tier_file_equal(&now, file)) {
		free(bytes);
		return;
	}
	share_forget(content);
	content->share.kept = bytes;
	content->share.kept_version = version;
	content->share.unread = version.size;
	tree->kept_bytes += version.size;
}

bool share_open(struct content *content)
{
	struct node *node = content->node;
	struct tier_file file;

	if (!node->tree->tier || content->reader.file || !size_of(node) ||
	    size_of(node) > MAX_KEPT_EACH || !needs_no_open(node, &file))
		return false;
	if (!has_kept(content))
		keep_whole(content, &file);
	return has_kept(content);
}

/* Reading */

static int read_kept(struct content *content, const struct tier_range *range, char **bytes)
{
	struct share *share = &content->share;

	*bytes = malloc(range->count);
	if (!*bytes)
		return -ENOMEM;
	memcpy(*bytes, share->kept + range->offset, range->count);
	share->unread -= MIN(share->unread, range->count);
	share->came_whole = !share->unread;
	if (share->came_whole)
		share_forget(content);
	return 0;
}

/* -ENOENT leaves it to the backing mount. */
static int read_tier(struct node *node, struct tier_range *range, char **bytes)
{
	unsigned changes_begun = node->changes_begun;

	if (may_be_mistaken(node))
		return -ENOENT;

	int error = unlocked(node->tree, tier_read(node->tree->tier, range, bytes));

	if (error || (changes_begun == node->changes_begun && is_still(node, &range->file)))
		return error;
	free(*bytes);
	*bytes = NULL;
	return -ENOENT;
}

static int read_and_offer(struct content *content, struct tier_range *range, size_t count,
			  struct backing_data *data)
{
	struct node *node = content->node;
	struct tree *tree = node->tree;
	unsigned changes_begun = node->changes_begun;
	int error = content_read(content, range->offset, count, data);
	bool sound = !error && data->count == range->count && !content->share.opened_in_doubt &&
		     changes_begun == node->changes_begun && is_still(node, &range->file) &&
		     !may_be_mistaken(node);

	if (sound)
		reach_remember(node);
	lock_release(&tree->lock);
	if (sound)
		tier_offer(tree->tier, range, data->bytes);
	else
		tier_withdraw(tree->tier, range);
	lock_acquire(&tree->lock);
	return error;
}

int share_read(struct content *content, uint64_t offset, size_t count, struct backing_data *data)
{
	struct node *node = content->node;
	uint64_t left = size_of(node) - MIN(offset, size_of(node));
	struct tier_range range = { .offset = offset, .count = MIN(count, left) };
	char *bytes = NULL;
	int error;

	if (range.count && has_kept(content))
		error = read_kept(content, &range, &bytes);
	else if (range.count && describe(node, &range.file))
		error = read_tier(node, &range, &bytes);
	else
		return content_read(content, offset, count, data);
	if (error == -ENOENT)
		return read_and_offer(content, &range, count, data);
	if (!error)
		*data = (struct backing_data){ bytes, range.count, .from_tier = true };
	return error;
}

/* Vouching */

/* Only a new open gets past the cache from which sshfs answers a stat. */
static bool is_unchanged(struct node *node)
{
	struct place place;
	struct stat found;

	if (place_take(&place, node, NULL) < 0)
		return false;

	int error = fresh_stat(node->tree, place.path, true, &found);

	node->closed = tree_now(node->tree);
	place_release(&place);
	return !error && version_is_current(node, &found);
}

static bool check_file(struct tree *tree, const struct tier_file *file)
{
	struct node *node;

	if (reach_node(tree, file->id, &node) < 0)
		return false;

	bool sound = is_still(node, file) && is_unchanged(node) && is_still(node, file);

	node_put(node);
	return sound;
}

static bool vouches(void *context, const struct tier_file *file)
{
	struct tree *tree = context;

	return locked(tree, check_file(tree, file));
}

/* Evicted files */

static uint64_t count_accesses(void *context, uint64_t id)
{
	struct tree *tree = context;
	struct node *node = NULL;

	lock_acquire(&tree->lock);
	uint64_t accesses = node_load(tree, id, &node) < 0 ? 0 : node->record.accesses;

	node_put(node);
	lock_release(&tree->lock);
	return accesses;
}

static bool describe_leaver(struct tree *tree, const struct leaver_chunk *chunk,
			    struct tier_file *file)
{
	struct node *node;

	if (reach_node(tree, chunk->id, &node) < 0)
		return false;

	struct version version = version_of(tree, &node->record.attributes);
	bool sound = version_equal(&version, chunk->version) && describe(node, file) &&
		     !may_be_mistaken(node);

	node_put(node);
	return sound;
}

static bool take_leaver(void *context, const struct leaver_chunk *chunk)
{
	struct tree *tree = context;
	struct tier_range range = { .offset = chunk->offset, .count = chunk->count };

	if (!tier_await_room(tree->tier) ||
	    !locked(tree, describe_leaver(tree, chunk, &range.file)))
		return false;
	tier_offer(tree->tier, &range, chunk->bytes);
	return true;
}

int share_start(struct tree *tree)
{
	if (!tree->tier)
		return 0;
	tier_set_validator(tree->tier, &(struct tier_validator){ tree, vouches });

	int error = leavers_start(tree->store,
				  &(struct leaver_taker){ tree, count_accesses, take_leaver });

	return error ? error : peers_start(tree);
}

void share_stop(struct tree *tree)
{
	if (!tree->tier)
		return;
	peers_stop(tree);
	leavers_stop(tree->store);
	tier_set_validator(tree->tier, NULL);
}
