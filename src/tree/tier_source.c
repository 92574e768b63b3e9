/* Which bytes may come from the shared tier or go to it, and which opens it may answer. */
#include <larder/tree/internal/tier_source.h>

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

#include <larder/tree/internal/content.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/path_ref.h>
#include <larder/tree/internal/version.h>

/* Bounds on the files that are preloaded at their open, and wait in RAM for their first read. */
#define MAX_PRELOADED_EACH MIB
#define MAX_PRELOADED	   (64 * MIB)

#define READABLE_BY_ALL (S_IRUSR | S_IRGRP | S_IROTH)

static uint64_t size_of(const struct node *node)
{
	return node->record.attributes.st_size;
}

/*
 * Gives the node's key in the tier. Returns false if its version may not stand for the same bytes
 * on every machine.
 */
static bool describe(const struct node *node, struct tier_file *file)
{
	struct version version = version_for_tier(node);
	char *path;

	if (node->standing != NODE_CURRENT || node->changes || node->edited || node->restamping ||
	    (node->record.flags & META_NODE_TYPE_ONLY) || version_needs_recheck(node) ||
	    node_path(node, &path) < 0)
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

void tier_source_note_change(struct node *node)
{
	assert_locked(&node->tree->lock);
	if (!node->tree->tier)
		return;
	if (node->content)
		tier_source_forget(node->content);
	if (!(node->record.flags & META_NODE_CHANGED_LOCALLY))
		node_mark(node, META_NODE_CHANGED_LOCALLY);
}

/* Opening */

void tier_source_note_descriptor(const struct descriptor *descriptor)
{
	struct node *node = descriptor->content->node;
	const struct stat *known = &node->record.attributes;

	assert_locked(&descriptor->content->node->tree->lock);
	if (!node->tree->tier)
		return;
	descriptor->content->tier.opened_while_racy |= version_needs_recheck(node);
	if (descriptor->access == O_RDONLY && node_name(node))
		node_name(node)->parent->read_grant =
			(struct read_grant){ known->st_uid, known->st_gid, known->st_mode,
					     tree_now(node->tree) };
}

/*
 * Whether the backing mount has lately let us read a file with the same owner and mode in the same
 * directory. Only modes that let all or just the owner read count: under any other, an ACL may have
 * granted the access.
 */
static bool is_surely_readable(const struct node *node)
{
	const struct stat *known = &node->record.attributes;
	const struct read_grant *read_grant = &node_name(node)->parent->read_grant;
	mode_t readers = known->st_mode & READABLE_BY_ALL;

	return (readers == READABLE_BY_ALL || readers == S_IRUSR) &&
	       read_grant->uid == known->st_uid && read_grant->gid == known->st_gid &&
	       read_grant->mode == known->st_mode && fresh_life(node->tree, read_grant->time);
}

static bool needs_no_open(const struct node *node, struct tier_file *file)
{
	return fresh_attributes_life(node) && !(node->record.flags & META_NODE_VOLATILE) &&
	       describe(node, file) && !may_be_mistaken(node) && is_surely_readable(node);
}

void tier_source_forget(struct content *content)
{
	struct tier_source *source = &content->tier;

	assert_locked(&content->node->tree->lock);
	if (source->preloaded)
		content->node->tree->preloaded_bytes -= source->preloaded_version.size;
	free(source->preloaded);
	source->preloaded = NULL;
}

static bool is_preloaded(const struct content *content)
{
	const struct version *preloaded = &content->tier.preloaded_version;
	const struct node *node = content->node;

	return content->tier.preloaded && !node->changes && preloaded->size == size_of(node) &&
	       timespec_equal(preloaded->mtime, node->record.attributes.st_mtim);
}

/*
 * The whole file is taken at once, so that no later read can find that the version has left the
 * tier.
 */
static void preload(struct content *content, const struct tier_file *file)
{
	struct node *node = content->node;
	struct tree *tree = node->tree;
	struct version version = version_of(tree, &node->record.attributes);
	struct tier_file now;
	char *bytes;

	if (tree->preloaded_bytes >= MAX_PRELOADED ||
	    copy_state_of(tree->store, node->id, &version) != COPY_ABSENT ||
	    unlocked(tree, tier_read_as_reader(tree->tier, file, &bytes)) < 0)
		return;
	if (tree->preloaded_bytes >= MAX_PRELOADED || !needs_no_open(node, &now) ||
	    !tier_file_equal(&now, file)) {
		free(bytes);
		return;
	}
	tier_source_forget(content);
	content->tier.preloaded = bytes;
	content->tier.preloaded_version = version;
	content->tier.unread = version.size;
	tree->preloaded_bytes += version.size;
}

bool tier_source_open(struct content *content)
{
	struct node *node = content->node;
	struct tier_file file;

	assert_locked(&content->node->tree->lock);
	if (!node->tree->tier || content->reader.file || !size_of(node) ||
	    size_of(node) > MAX_PRELOADED_EACH || !needs_no_open(node, &file))
		return false;
	if (!is_preloaded(content))
		preload(content, &file);
	return is_preloaded(content);
}

/* Reading */

static int read_preloaded(struct content *content, const struct tier_range *range, char **bytes)
{
	struct tier_source *source = &content->tier;

	*bytes = malloc(range->count);
	if (!*bytes)
		return -ENOMEM;
	memcpy(*bytes, source->preloaded + range->offset, range->count);
	source->unread -= MIN(source->unread, range->count);
	source->came_whole = !source->unread;
	if (source->came_whole)
		tier_source_forget(content);
	return 0;
}

/* Returns -ENOENT if the bytes must come from the backing mount. */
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
	bool sound = !error && data->count == range->count && !content->tier.opened_while_racy &&
		     changes_begun == node->changes_begun && is_still(node, &range->file) &&
		     !may_be_mistaken(node);

	if (sound)
		backpointer_save(node);
	lock_release(&tree->lock);
	if (sound)
		tier_offer(tree->tier, range, data->bytes);
	else
		tier_withdraw(tree->tier, range);
	lock_acquire(&tree->lock);
	return error;
}

int tier_source_read(struct content *content, uint64_t offset, size_t count,
		     struct backing_data *data)
{
	assert_locked(&content->node->tree->lock);

	struct node *node = content->node;
	uint64_t left = size_of(node) - MIN(offset, size_of(node));
	struct tier_range range = { .offset = offset, .count = MIN(count, left) };
	char *bytes = NULL;
	int error;

	if (range.count && is_preloaded(content))
		error = read_preloaded(content, &range, &bytes);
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

/* Validating files for the tier */

/* Only a new open gets past the cache from which sshfs answers a stat. */
static bool is_unchanged(struct node *node)
{
	struct path_ref ref;
	struct stat found;

	if (path_ref_take(&ref, node, NULL) < 0)
		return false;

	int error = fresh_stat(node->tree, ref.path, true, &found);

	node->closed = tree_now(node->tree);
	path_ref_release(&ref);
	return !error && version_is_current(node, &found);
}

static bool check_file(struct tree *tree, const struct tier_file *file)
{
	struct node *node;

	if (resolve_id(tree, file->id, &node) < 0)
		return false;

	bool sound = is_still(node, file) && is_unchanged(node) && is_still(node, file);

	node_put(node);
	return sound;
}

static bool validate(void *context, const struct tier_file *file)
{
	struct tree *tree = context;

	return locked(tree, check_file(tree, file));
}

void tier_source_start(struct tree *tree)
{
	assert_unlocked(LOCK_TREE);
	if (tree->tier)
		tier_set_validator(tree->tier, &(struct tier_validator){ tree, validate });
}

void tier_source_stop(struct tree *tree)
{
	assert_unlocked(LOCK_TREE);
	if (tree->tier)
		tier_set_validator(tree->tier, NULL);
}

/* Demoting evicted files */

uint64_t tree_accesses(struct tree *tree, uint64_t id)
{
	struct node *node = NULL;

	lock_acquire(&tree->lock);
	uint64_t accesses = node_load(tree, id, &node) < 0 ? 0 : node->record.accesses;

	node_put(node);
	lock_release(&tree->lock);
	return accesses;
}

static bool describe_evicted(struct tree *tree, uint64_t id, const struct version *evicted,
			     struct tier_file *file)
{
	struct node *node;

	if (resolve_id(tree, id, &node) < 0)
		return false;

	struct version version = version_of(tree, &node->record.attributes);
	bool sound =
		version_equal(&version, evicted) && describe(node, file) && !may_be_mistaken(node);

	node_put(node);
	return sound;
}

bool tree_demote_chunk(struct tree *tree, uint64_t id, const struct version *version,
		       uint64_t offset, size_t count, const char *bytes)
{
	struct tier_range range = { .offset = offset, .count = count };

	assert(tree->tier);
	if (!tier_await_room(tree->tier) ||
	    !locked(tree, describe_evicted(tree, id, version, &range.file)))
		return false;
	tier_offer(tree->tier, &range, bytes);
	return true;
}
