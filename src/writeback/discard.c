/* Giving up pending changes. */
#include "selection.h"

#include <larder/base/wait.h>

/* The paths that the host is to look at again. */
struct notices {
	char **paths;
	size_t count;
};

/* Without memory the tree shows the discarded state until backing.ttl is over. */
static void note(struct notices *notices, const struct slot *slot)
{
	char **paths =
		notices ? reallocarray((void *)notices->paths, notices->count + 1, sizeof(*paths))
			: NULL;

	if (!paths)
		return;
	notices->paths = paths;
	paths[notices->count] = slot ? slot_path(slot, LOCAL) : strdup("");
	notices->count += paths[notices->count] != NULL;
}

static void clear_attributes(struct writeback *writeback, struct writeback_inode *inode)
{
	inode->dirty = inode->chosen = 0;
	inode->flags &= ~OPENING;
	inode->shifted = true;
	inode_touch(writeback, inode);
}

/* A send that was interrupted keeps its aim, so that its temporary file is still removed. */
static void forget(struct writeback *writeback, struct dentry *dentry, struct notices *notices)
{
	for (enum side side = LOCAL; side <= REMOTE; side++)
		if (dentry->slots[side])
			note(notices, dentry->slots[side]);
	dentry_set(writeback, dentry, LOCAL, NULL);
	if (!dentry->slots[AIM])
		dentry_set(writeback, dentry, REMOTE, NULL);
}

/* A file that was renamed out of the path is no longer a change in it. */
static bool is_chosen(const struct writeback *writeback, const struct dentry *dentry,
		      const char *path)
{
	const struct slot *slot = dentry->slots[LOCAL] ?: dentry->slots[REMOTE];

	return slot && slot_is_within(writeback, slot, path) && !dentry_stands_aside(dentry);
}

static bool has_chosen(const struct writeback *writeback, const struct writeback_inode *inode,
		       const char *path)
{
	const struct dentry *dentry;

	list_for_each(dentry, &inode->dentries, link)
		if (is_chosen(writeback, dentry, path))
			return true;
	return inode->id == ROOT_ID && !*path;
}

static bool is_at_or_above(const struct writeback_inode *inode, const struct writeback_inode *other)
{
	while (other && other != inode)
		other = inode_parent(other, LOCAL);
	return other;
}

/* A directory that has entries in the overlay must stay there, and gets its old name back. */
static bool revert_directory(struct writeback *writeback, struct dentry *dentry,
			     struct notices *notices)
{
	struct writeback_inode *inode = dentry->inode;
	struct slot *remote = dentry->slots[REMOTE];

	slots_trim(writeback);
	if (directory_is_empty(inode->directory)) {
		forget(writeback, dentry, notices);
		return true;
	}
	if (!remote || remote->dentries[LOCAL] || dentry->slots[AIM] ||
	    !is_at_or_above(writeback->root, remote->directory) ||
	    is_at_or_above(inode, remote->directory))
		return false;
	if (dentry->slots[LOCAL])
		note(notices, dentry->slots[LOCAL]);
	dentry_set(writeback, dentry, LOCAL, remote);
	note(notices, remote);
	return true;
}

static void discard_file(struct writeback *writeback, struct writeback_inode *inode,
			 const char *path, struct notices *notices)
{
	const struct slot *slot = inode_slot(inode, REMOTE);
	char *partial = slot && (inode->flags & PARTIAL) && (inode->flags & DISCARDED)
				? slot_path(slot, REMOTE)
				: NULL;
	struct dentry *dentry;

	if (partial)
		log_warning("the discarded change to %s was partly sent, so that file may be half "
			    "written on the backing mount",
			    partial);
	free(partial);
	list_for_each(dentry, &inode->dentries, link)
		if (is_chosen(writeback, dentry, path))
			forget(writeback, dentry, notices);
	if (inode_dentry(inode, LOCAL))
		inode->flags &= ~DISCARDED;
}

/* A directory can go once its entries have, and come back once its parent has. */
static void discard_directories(struct writeback *writeback, const struct selection *selection,
				struct notices *notices)
{
	for (bool again = true; again;) {
		again = false;
		for (size_t i = selection->count; i-- > 0;) {
			struct writeback_inode *inode = selection->inodes[i];
			struct dentry *dentry =
				inode_dentry(inode, LOCAL) ?: inode_dentry(inode, REMOTE);

			if (inode->directory && (inode->flags & DISCARDED) && dentry &&
			    !dentry_is_settled(dentry) &&
			    (dentry->slots[LOCAL] || !dentry->slots[AIM]))
				again |= revert_directory(writeback, dentry, notices);
		}
	}
	for (size_t i = 0; i < selection->count; i++) {
		struct writeback_inode *inode = selection->inodes[i];

		if (!inode->directory || !(inode->flags & DISCARDED))
			continue;
		if (inode->dirty && (inode == writeback->root || inode_slot(inode, LOCAL)))
			note(notices, inode_slot(inode, LOCAL));
		clear_attributes(writeback, inode);
		if (!inode_dentry(inode, AIM))
			inode->flags &= ~DISCARDED;
	}
}

/* Marks the inodes to be discarded, which ends their uploads. Returns whether one is being sent. */
static bool mark(struct writeback *writeback, const struct selection *selection, const char *path)
{
	bool sending = false;

	for (size_t i = 0; i < selection->count; i++) {
		struct writeback_inode *inode = selection->inodes[i];

		if (inode->listed && has_chosen(writeback, inode, path)) {
			inode->flags |= DISCARDED;
			sending |= inode->stage == SENDING;
		}
	}
	return sending;
}

/* A directory cannot go back to a name that another file has taken. */
static bool is_left_over(const struct writeback *writeback, const struct selection *selection,
			 const char *path)
{
	for (size_t i = 0; i < selection->count; i++) {
		const struct writeback_inode *inode = selection->inodes[i];

		if (inode->directory && has_chosen(writeback, inode, path) &&
		    !inode_is_settled(inode) && !inode_dentry(inode, AIM))
			return true;
	}
	return false;
}

static int64_t discard(struct writeback *writeback, const char *path, struct notices *notices)
{
	struct selection selection;
	int64_t count = 0;
	int error =
		records_prepare(writeback, true) ?: selection_take(writeback, &path, 1, &selection);

	if (error)
		return error;
	writeback->discarding++;
	while (mark(writeback, &selection, path))
		lock_wait(&writeback->progress, &writeback->lock);
	for (size_t i = 0; i < selection.count; i++)
		count += has_chosen(writeback, selection.inodes[i], path) &&
			 inode_is_reported(selection.inodes[i]);
	for (size_t i = 0; i < selection.count; i++)
		if (!selection.inodes[i]->directory)
			discard_file(writeback, selection.inodes[i], path, notices);
	discard_directories(writeback, &selection, notices);
	error = records_sync(writeback) ?: is_left_over(writeback, &selection, path) ? -EEXIST : 0;
	writeback->discarding--;
	schedule_wake_timer(writeback, 0);
	selection_finish(writeback, &selection);
	return error ? error : count;
}

int64_t writeback_discard(struct writeback *writeback, const char *path)
{
	struct notices notices = { 0 };

	if (!writeback)
		return 0;

	int64_t count = guarded(writeback, discard(writeback, path, &notices));

	for (size_t i = 0; i < notices.count; i++) {
		if (writeback->host.changed)
			writeback->host.changed(writeback->host.context, notices.paths[i]);
		free(notices.paths[i]);
	}
	free((void *)notices.paths);
	/* The database has seen the discarded changes, so the next mount must revalidate it. */
	if (count > 0 && !writeback->host.changed)
		return MIN(cachedir_mark_in_use(writeback->dir), 0) ?: count;
	return count;
}

void discard_torn(struct writeback *writeback, struct writeback_inode *inode)
{
	struct dentry *dentry;

	inode->flags |= DISCARDED;
	list_for_each(dentry, &inode->dentries, link) {
		struct dentry *replaced =
			dentry->slots[LOCAL] ? dentry->slots[LOCAL]->dentries[REMOTE] : NULL;

		if (replaced && !replaced->slots[LOCAL] && !replaced->inode->directory)
			forget(writeback, replaced, NULL);
		forget(writeback, dentry, NULL);
	}
}
