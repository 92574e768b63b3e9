/*
 * Aims and temporary files. A step that makes or moves a name first records its aim. If it is cut
 * short, the step here finds out from the backing mount whether the aim was reached.
 */
#include "send.h"

#include <inttypes.h>
#include <stdio.h>

void temporary_name(char name[TEMPORARY_NAME_SIZE], const struct writeback_inode *inode)
{
	snprintf(name, TEMPORARY_NAME_SIZE, TEMPORARY_PREFIX "%016" PRIx64 TEMPORARY_SUFFIX,
		 inode->id);
}

/* A staged file that is missing counts as renamed, so the journal must hear of a removal first. */
int temporary_remove(struct send *send, struct dentry *dentry, const char *path)
{
	struct writeback *writeback = send->writeback;
	struct backing *backing = writeback->backing;

	dentry->staged = false;
	inode_touch(writeback, dentry->inode);

	int error = records_sync(writeback);

	if (!error)
		error = on_backing(send, (backing_await_closes(backing),
					  backing_remove(backing, path, false)));
	if (!error || is_absent(error) || is_passing(error))
		return is_absent(error) ? 0 : error;

	/* A directory that refuses every change refuses to remove a name that it lacks, too. */
	const struct backing_target target = { .path = path };
	struct stat found;
	int seen = on_backing(send, backing_stat(backing, &target, &found));

	return !seen || is_passing(seen) ? error : 0;
}

void aim_reach(struct send *send, struct dentry *dentry)
{
	struct writeback *writeback = send->writeback;
	struct slot *slot = dentry->slots[AIM];

	if (slot->dentries[REMOTE])
		dentry_set(writeback, slot->dentries[REMOTE], REMOTE, NULL);
	dentry_set(writeback, dentry, REMOTE, slot);
	dentry_set(writeback, dentry, AIM, NULL);
	dentry->staged = false;
}

/* 1 if there is a file with that name, and 0 if not. */
static int look_in(struct send *send, struct writeback_inode *directory, const char *text,
		   struct stat *found)
{
	struct writeback_route route;
	int error =
		send_route(send, directory, text, &route) ?: compare_look(send, route.path, found);

	route_release(&route);
	if (error == REPLAN || is_passing(error) || error == -EACCES)
		return error;
	return !error;
}

static int was_moved(struct send *send, const struct dentry *dentry)
{
	const struct slot *from = dentry->slots[REMOTE], *to = dentry->slots[AIM];
	struct stat found;
	int stays = look_in(send, from->directory, from->text, &found);

	if (stays)
		return MIN(stays, 0);
	return look_in(send, to->directory, to->text, &found);
}

static int was_made(struct send *send, const struct dentry *dentry)
{
	const struct slot *slot = dentry->slots[AIM];
	struct stat found = { 0 };
	int exists = look_in(send, slot->directory, slot->text, &found);

	/* A second mkdir does no harm. */
	if (exists == -EACCES)
		return 0;
	return exists > 0 ? S_ISDIR(found.st_mode) : exists;
}

static int was_published(struct send *send, struct dentry *dentry)
{
	const struct slot *slot = dentry->slots[AIM];
	char name[TEMPORARY_NAME_SIZE];
	struct writeback_route route;
	struct stat found;

	temporary_name(name, send->inode);
	if (dentry->staged) {
		int stays = look_in(send, slot->directory, name, &found);
		int exists =
			stays ? MIN(stays, 0) : look_in(send, slot->directory, slot->text, &found);

		if (exists < 0 || (exists && compare_is_base(send->writeback, send->inode, &found)))
			return exists;
	}

	int error = send_route(send, slot->directory, name, &route)
			    ?: temporary_remove(send, dentry, route.path);

	route_release(&route);
	return error;
}

/* A file that was being written under its own name is ours if it is a part of ours. */
static int was_begun(struct send *send, const struct dentry *dentry)
{
	struct writeback_inode *inode = send->inode;
	const struct slot *slot = dentry->slots[AIM];
	struct writeback_route route;
	struct stat found;
	int ours = send_route(send, slot->directory, slot->text, &route)
			   ?: compare_look(send, route.path, &found)
			   ?: compare_is_ours(send, inode, route.path, &found);

	route_release(&route);
	if (ours == REPLAN || is_passing(ours))
		return ours;
	if (ours > 0)
		inode->dirty |= DIRTY_BYTES | BACKING_SET_MTIME | inode->chosen;
	else
		inode_end_update(send->writeback, inode);
	return ours > 0;
}

static int was_reached(struct send *send, struct dentry *dentry)
{
	const struct writeback_inode *inode = send->inode;

	if (dentry->slots[REMOTE])
		return was_moved(send, dentry);
	if (inode->directory)
		return was_made(send, dentry);
	return (inode->flags & UPDATING) && !inode_is_remote(inode) ? was_begun(send, dentry)
								    : was_published(send, dentry);
}

int step_resolve(struct send *send, struct dentry *dentry)
{
	struct writeback_inode *inode = send->inode;
	bool is_partial = (inode->flags & UPDATING) && !inode_is_remote(inode);
	int reached = was_reached(send, dentry);

	if (reached < 0)
		return reached;
	if (reached)
		aim_reach(send, dentry);
	else
		dentry_set(send->writeback, dentry, AIM, NULL);
	/* What has arrived of a discarded change stays, unless it is only a part of a new file. */
	if ((inode->flags & DISCARDED) && !dentry->slots[LOCAL] && !is_partial) {
		const struct slot *slot = dentry->slots[REMOTE];

		dentry_forget(send->writeback, dentry);
		inode->moving = false;
		if (slot)
			send_notify(send, slot);
	}
	return REPLAN;
}
