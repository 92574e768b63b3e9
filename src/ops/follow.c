/*
 * Keeping an open file up with its backing file. The node is stale by then, so nothing here reaches
 * the cache or a later open: a rewrite that is taken for growth can mislead only the old handles.
 */
#include "follow.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/path_ref.h>
#include <larder/tree/internal/pending.h>
#include <larder/tree/internal/saved.h>
#include <larder/tree/internal/version.h>

/* Growth is told from a rewrite by so many bytes at each end: the first time, and afterwards. */
#define FIRST_SAMPLE (64 * KIB)
#define LATER_SAMPLE (4 * KIB)
/* More growth than this is not fetched for a mere stat. The handles go live instead. */
#define MAX_EAGER_GROWTH (4 * MIB)
#define PIECE		 MIB
/* Most programs stat a file as they open it. Only one that stays open longer may be following. */
#define SHORT_OPEN (100 * MILLISECOND)

/*
 * sshfs answers a stat from its cache, but not an open. An open goes by path, though, so if the
 * file has been replaced by a shorter one, sshfs then cuts off the reads of the old one too.
 */
static bool should_check_by_opening(struct content *content, bool at_end)
{
	const struct tree *tree = content->node->tree;

	return tree->remote && tree_now(tree) - content->since > SHORT_OPEN &&
	       content_has_handle(content, O_RDONLY) &&
	       (at_end || content->read_to_end || copy_status(content->copy).complete);
}

/* Reading both versions. These run without the tree lock. */

static int read_backing(struct content *content, struct backing_file *file, uint64_t offset,
			size_t count, struct backing_data *data)
{
	*data = (struct backing_data){ 0 };

	int error = backing_read(file, offset, count, 1, data);

	copy_count_fetched(content->copy, data->count);
	return error;
}

/* Returns 1 if the file has the same bytes in this range as the copy, and 0 if not. */
static int compare_range(struct content *content, struct backing_file *file, uint64_t offset,
			 size_t count)
{
	struct backing_data theirs = { 0 };
	char *ours = malloc(count);

	if (!ours)
		return -ENOMEM;

	ssize_t result = copy_read(content->copy, ours, count, offset);

	if (result == (ssize_t)count)
		result = read_backing(content, file, offset, count, &theirs)
				 ?: theirs.count == count && memcmp(ours, theirs.bytes, count) == 0;
	else if (result >= 0)
		result = -EIO;
	free(theirs.bytes);
	free(ours);
	return (int)result;
}

static uint64_t align_down(uint64_t offset)
{
	return offset - offset % BACKING_ALIGNMENT;
}

/* Returns 1 if the copy's first and last `sample` bytes are still in the file, and 0 if not. */
static int compare_ends(struct content *content, struct backing_file *file, uint64_t size,
			size_t sample)
{
	uint64_t tail = size > 2 * sample ? align_down(size - sample) : 0;
	int same = tail ? compare_range(content, file, 0, sample) : 1;

	return same == 1 && size ? compare_range(content, file, tail, size - tail) : same;
}

/* Appends the file's bytes from `size` up to `wanted` to the copy. Returns how far it got. */
static uint64_t extend_copy(struct content *content, struct backing_file *file, uint64_t size,
			    uint64_t wanted)
{
	for (size_t added = 1; added && size < wanted; size += added) {
		uint64_t start = align_down(size);
		struct backing_data data;

		read_backing(content, file, start, MIN(wanted - start, PIECE), &data);
		added = data.count - MIN(data.count, size - start);
		if (added)
			copy_write(content->copy, data.bytes + (size - start), added, size);
		free(data.bytes);
	}
	return size;
}

/* Whether `file` has a byte just before `size`. An error counts as a yes. */
static bool reaches(struct content *content, struct backing_file *file, uint64_t size)
{
	uint64_t start = align_down(size - 1);
	struct backing_data data;
	int error = read_backing(content, file, start, size - start, &data);

	free(data.bytes);
	return error || data.count == size - start;
}

/* Catching up */

/* Where inode numbers are made up, a smaller size may be that of a file that took the name. */
static void follow_live(struct content *content, struct backing_file *file,
			const struct stat *found)
{
	struct node *node = content->node;
	struct tree *tree = node->tree;
	off_t size = node->record.attributes.st_size;
	unsigned changes_begun = node->changes_begun;

	if (found->st_size < size && !tree->stable_inodes &&
	    unlocked(tree, reaches(content, file, size)))
		return;
	if (changes_begun != node->changes_begun)
		return;
	node->record.attributes = *found;
	content_go_live(content);
	if (!node->getattrs || (found->st_size == size && !content->outgrew_kernel))
		tree_invalidate_node(node);
}

/* Under passthrough the kernel reads only the copy's file, so all growth must be put there. */
static void follow_growth(struct content *content, struct backing_file *file,
			  const struct stat *found)
{
	struct node *node = content->node;
	struct tree *tree = node->tree;
	uint64_t size = node->record.attributes.st_size;
	size_t sample = content->mode == CONTENT_GROWING ? LATER_SAMPLE : FIRST_SAMPLE;
	unsigned changes_begun = node->changes_begun;
	int same = unlocked(tree, compare_ends(content, file, size, sample));

	if (content->mode == CONTENT_LIVE || same < 0 || changes_begun != node->changes_begun)
		return;
	if (!same) {
		content->mode = CONTENT_FROZEN;
		return;
	}
	if (!content->reader.file && !content->reader.busy)
		descriptor_adopt(&content->reader, backing_file_get(file));
	if (content_has_handle(content, O_WRONLY) ||
	    (found->st_size - size > MAX_EAGER_GROWTH && list_empty(&content->passthrough_link))) {
		follow_live(content, file, found);
		return;
	}
	content->mode = CONTENT_GROWING;
	size = unlocked(tree, extend_copy(content, file, size, found->st_size));
	if (content->mode == CONTENT_LIVE)
		return;
	node->record.attributes = *found;
	node->record.attributes.st_size = (off_t)size;
}

static void catch_up(struct content *content, struct backing_file *file, const struct stat *found)
{
	struct node *node = content->node;
	bool keeps_version = content->mode != CONTENT_LIVE &&
			     content_has_handle(content, O_RDONLY) &&
			     copy_status(content->copy).complete;

	if (version_is_of_other_inode(node, found))
		content->mode = keeps_version ? CONTENT_FROZEN : content->mode;
	else if (version_has_same_bytes(node, found))
		node->record.attributes = *found;
	else if (!keeps_version)
		follow_live(content, file, found);
	else if (version_has_grown(node, found))
		follow_growth(content, file, found);
	else if (found->st_size < node->record.attributes.st_size)
		content->mode = CONTENT_FROZEN;
}

/* Finding the file */

/* A hit has no descriptor, so its file is looked for under the name that its id has now. Waits. */
static int open_by_id(struct node *stale, struct backing_file **file, struct stat *found)
{
	struct tree *tree = stale->tree;
	struct path_ref ref = { 0 };
	struct node *current;
	int error = resolve_id(tree, stale->id, &current);

	if (error)
		return error;
	error = path_ref_take(&ref, current, NULL);
	if (!error)
		error = unlocked(tree, writeback_open_file(tree->writeback, tree->backing, ref.path,
							   O_RDONLY, file, found));
	current->closed = tree_now(tree);
	path_ref_release(&ref);
	node_put(current);
	return error;
}

/* Runs without the tree lock. */
static int stat_open_file(struct backing *backing, struct backing_file *file, bool by_opening,
			  struct stat *found)
{
	const struct backing_target target = { .file = file };
	struct backing_file *reopened = NULL;
	int error = by_opening ? backing_open(backing, &target, O_RDONLY, &reopened, found) : 0;

	backing_file_put(reopened);
	return by_opening && (!error || nothing_happened(error))
		       ? error
		       : backing_stat(backing, &target, found);
}

/* Gives the file that the handles opened, with a reference, and its attributes. Waits. */
static int find_file(struct content *content, bool at_end, struct backing_file **file,
		     struct stat *found)
{
	struct tree *tree = content->node->tree;
	struct descriptor *descriptor = descriptor_best(content->node);

	if (!descriptor && content->mode != CONTENT_LIVE && copy_status(content->copy).complete)
		return open_by_id(content->node, file, found);
	if (!descriptor)
		return -ESTALE;

	bool by_opening = should_check_by_opening(content, at_end);
	int error = descriptor_use(
		content_has_handle(content, O_RDONLY) ? &content->reader : descriptor, file);

	return error ?: unlocked(tree, stat_open_file(tree->backing, *file, by_opening, found));
}

static void follow(struct content *content, bool at_end)
{
	struct node *node = content->node;
	struct tree *tree = node->tree;
	struct backing_file *file = NULL;
	struct stat found;

	while (content->following)
		if (tree_wait(tree, FOREVER) < 0)
			return;
	if (content->mode == CONTENT_FROZEN || node_is_changing(node) ||
	    fresh_life(tree, content->followed) || backing_is_down(tree->backing))
		return;

	unsigned changes_begun = node->changes_begun;

	content->following = true;
	content->followed = tree_now(tree);
	if (find_file(content, at_end, &file, &found) == 0 && changes_begun == node->changes_begun)
		catch_up(content, file, &found);
	backing_file_put(file);
	content->following = false;
	saved_update(node);
	tree_signal(tree);
}

static int revalidate(struct content *content, bool at_end)
{
	struct node *node = content->node;

	if (!fresh_attributes_life(node) && !fresh_is_offline(node->tree) &&
	    !node_is_changing(node) && should_check_by_opening(content, at_end)) {
		int error = fresh_revalidate_by_opening(node);

		/* The file may have become unreadable, which a stat can still report. */
		if (error != -EACCES && error != -EPERM)
			return fresh_may_serve(node->tree, error) ? 0 : error;
	}
	return fresh_ensure(node);
}

int follow_refresh(struct node *node, bool at_end)
{
	struct content *content;

	assert_locked(&node->tree->lock);
	assert(node_is_open(node));
	if (node->content->pending) {
		pending_refresh(node->content);
		return 0;
	}

	int error = content_get(node, &content);

	if (error)
		return error;
	if (node->standing == NODE_CURRENT || (node->record.flags & META_NODE_TOUCHED))
		error = revalidate(content, at_end);
	if (node->standing == NODE_RETIRED)
		follow(content, at_end);
	content_put(content);
	return error == -ESTALE ? 0 : error;
}
