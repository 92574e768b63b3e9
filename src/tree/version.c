/* Telling one version of a file from another, and knowing when that cannot be done. */
#include <larder/tree/internal/version.h>

#include <larder/tree/internal/fresh.h>

/* An mtime in whole seconds can be a second behind the change, and on FAT two seconds. */
#define COARSE_STEP (2 * SECOND)

struct version version_of(const struct tree *tree, const struct stat *attributes)
{
	return (struct version){ .size = attributes->st_size,
				 .mtime = attributes->st_mtim,
				 .ctime = attributes->st_ctim,
				 .inode = tree->stable_inodes ? attributes->st_ino : 0 };
}

/*
 * Whether `found` is another file under the node's size and mtime, on SMB. A record from an earlier
 * release has no identity, but has the inode number.
 */
static bool is_lookalike(const struct node *node, const struct stat *found)
{
	uint64_t known = identity_of(&node->record.attributes);
	uint64_t other = identity_of(found);

	if (!(other & IDENTITY_KNOWN) || !version_has_same_bytes(node, found))
		return false;
	if (known && ((known ^ other) & IDENTITY_BIRTH))
		return true;
	return ((known ? known : other) & other & IDENTITY_SERVER_INODE) &&
	       node->record.attributes.st_ino != found->st_ino;
}

struct version version_for_tier(const struct node *node)
{
	const struct stat *known = &node->record.attributes;
	struct version version = version_of(node->tree, known);

	assert_locked(&node->tree->lock);
	version.inode ^= identity_of(known) & IDENTITY_BIRTH;
	if (identity_of(known) & IDENTITY_SERVER_INODE)
		version.inode ^= known->st_ino;
	return version;
}

bool version_is_current(const struct node *node, const struct stat *found)
{
	struct version known = version_of(node->tree, &node->record.attributes);
	struct version other = version_of(node->tree, found);

	assert_locked(&node->tree->lock);
	return version_equal(&known, &other) && !is_lookalike(node, found);
}

bool version_has_same_bytes(const struct node *node, const struct stat *found)
{
	const struct stat *known = &node->record.attributes;

	assert_locked(&node->tree->lock);
	return known->st_size == found->st_size && timespec_equal(known->st_mtim, found->st_mtim);
}

bool version_is_of_other_inode(const struct node *node, const struct stat *found)
{
	assert_locked(&node->tree->lock);
	if (!node->tree->stable_inodes)
		return is_lookalike(node, found);
	return node->record.attributes.st_ino != found->st_ino;
}

bool version_has_grown(const struct node *node, const struct stat *found)
{
	assert_locked(&node->tree->lock);
	return found->st_size > node->record.attributes.st_size &&
	       !version_is_of_other_inode(node, found);
}

bool version_is_coarse(const struct node *node)
{
	const struct stat *known = &node->record.attributes;

	assert_locked(&node->tree->lock);
	return !known->st_mtim.tv_nsec && !known->st_ctim.tv_nsec;
}

bool version_is_racy(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return version_is_coarse(node) &&
	       node->record.attributes.st_mtim.tv_sec >= (clock_wall() - COARSE_STEP) / SECOND;
}

/*
 * A server's clock may be far ahead of ours, so a version that we have known for COARSE_STEP needs
 * no recheck, whatever its mtime.
 */
bool version_needs_recheck(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->record.needs_recheck ||
	       (version_is_racy(node) &&
		tree_now(node->tree) - node->record.known_since < COARSE_STEP);
}

void version_note_read(struct node *node)
{
	assert_locked(&node->tree->lock);
	if (node->record.needs_recheck || !version_needs_recheck(node))
		return;
	node->record.needs_recheck = tree_now(node->tree);
	node_save(node);
}

bool version_recheck_is_due(const struct node *node)
{
	assert_locked(&node->tree->lock);
	return node->record.needs_recheck && !fresh_life(node->tree, node->record.needs_recheck) &&
	       !fresh_is_offline(node->tree);
}

void version_drop_racy_copy(struct node *node)
{
	assert_locked(&node->tree->lock);
	if (!node->record.needs_recheck || node->standing != NODE_CURRENT)
		return;
	if (!node->content) {
		miss_note_change(node);
		copy_drop(node->tree->store, node->id);
	}
	node->record.needs_recheck = node->content ? RECHECK_DUE_NOW : 0;
	node_save(node);
}
