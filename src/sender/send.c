/* A sender's round, and what its steps have in common. */
#include "send.h"

#include <fcntl.h>
#include <unistd.h>

#include <larder/sender/sender.h>

static void drop_snapshot(struct send *send)
{
	free(send->pieces);
	send->pieces = NULL;
	send->piece_count = 0;
	send->reads_back = false;
	edits_reset(&send->edits, 0);
	free(send->xattrs.bytes);
	send->xattrs = (struct xattrs){ 0 };
	if (send->fd >= 0)
		close(send->fd);
	send->fd = -1;
}

int send_snapshot(struct send *send)
{
	struct writeback_inode *inode = send->inode;

	drop_snapshot(send);
	send->attributes = inode->attributes;
	send->file_id = inode->file_id;
	send->dirty = inode->dirty;
	send->chosen = inode->chosen;
	send->durable |= inode->flags & FSYNCED || inode->dirty & DIRTY_SYNC;
	inode->redirtied = 0;
	inode->renamed = false;
	edits_reset(&inode->newer, inode->attributes.st_size);
	if (inode->xattrs.length) {
		send->xattrs.bytes = malloc(inode->xattrs.length);
		if (!send->xattrs.bytes)
			return -ENOMEM;
		send->xattrs.length = inode->xattrs.length;
		memcpy(send->xattrs.bytes, inode->xattrs.bytes, inode->xattrs.length);
	}
	if (inode->flags & HAS_FILE) {
		send->fd = data_open(send->writeback, inode->file_id, O_RDONLY);
		if (send->fd < 0)
			return send->fd == -ENOENT ? -EIO : send->fd;
	}
	return edits_copy(&send->edits, &inode->edits);
}

void send_note_sent(struct send *send, unsigned sent)
{
	struct writeback_inode *inode = send->inode;

	inode->dirty &= ~sent | inode->redirtied;
	send->done |= sent;
	if (sent & DIRTY_BYTES) {
		send->was_cut = inode->file_id == send->file_id &&
				inode->newer.cut < (uint64_t)send->attributes.st_size;
		inode->flags &= ~PARTIAL;
		edits_reset(&inode->edits, 0);
		inode->edits = inode->newer;
		inode->newer = (struct edits){ 0 };
	}
	/* Only a file that is held can be made anew, and would need its xattrs again. */
	if (!(inode->flags & HELD) && !(inode->dirty & DIRTY_XATTRS)) {
		free(inode->xattrs.bytes);
		inode->xattrs = (struct xattrs){ 0 };
	}
	inode_touch(send->writeback, inode);
}

static bool is_below_astray(const struct writeback_inode *directory)
{
	for (; directory; directory = inode_parent(directory, REMOTE))
		if (inode_is_astray(directory))
			return true;
	return false;
}

int send_route(struct send *send, struct writeback_inode *directory, const char *text,
	       struct writeback_route *route)
{
	struct writeback *writeback = send->writeback;
	int error = route_take(writeback, directory, NULL, text, true, route);

	if (error != -EAGAIN)
		return error;
	if (!is_below_astray(directory))
		lock_wait_until(&writeback->progress, &writeback->lock, clock_monotonic() + SECOND);
	return REPLAN;
}

int send_remake_directories(struct send *send, const struct writeback_route *route)
{
	char *path = strdup(route->path);
	size_t end = 0;
	int error = path ? 0 : -ENOMEM;

	/* The route's inodes go from the lowest directory up to the root. */
	for (size_t level = route->count - 1; level > 0 && !error; level--) {
		const struct writeback_inode *directory = route->inodes[level - 1];
		const struct backing_creation what = {
			.mode = directory->attributes.st_mode | S_IRWXU,
			.owner = { send->inode->owner.uid, send->inode->owner.gid, 0 },
		};
		const struct backing_target target = { .path = path };
		struct stat found;

		end += !!end + strcspn(path + end + !!end, "/");
		path[end] = '\0';
		/* sshfs may still show a directory that is gone, so mkdir comes first. */
		error = on_backing(send,
				   backing_make(send->writeback->backing, path, &what, &found));
		if (error &&
		    on_backing(send, backing_stat(send->writeback->backing, &target, &found)) == 0)
			error = S_ISDIR(found.st_mode) ? 0 : -ENOTDIR;
		path[end] = route->path[end];
	}
	free(path);
	return error;
}

void send_sync_directory(struct send *send, const char *path)
{
	struct backing *backing = send->writeback->backing;
	const char *slash = strrchr(path, '/');
	char *parent;

	if (!send->durable || backing_is_remote(backing))
		return;
	parent = strndup(path, slash ? (size_t)(slash - path) : 0);
	if (parent)
		on_backing(send,
			   backing_sync(backing, &(struct backing_target){ parent, NULL }, false));
	free(parent);
}

void send_notify(struct send *send, const struct slot *slot)
{
	struct writeback *writeback = send->writeback;
	char *path = slot_path(slot, LOCAL);

	records_commit(writeback);
	lock_release(&writeback->lock);
	if (path)
		writeback->host.changed(writeback->host.context, path);
	lock_acquire(&writeback->lock);
	free(path);
}

void send_forget_ctime(struct writeback_inode *inode)
{
	inode->base.ctime = (struct timespec){ 0 };
	free(inode->found);
	inode->found = NULL;
}

void send_disown(struct send *send)
{
	struct writeback_inode *inode = send->inode;
	struct dentry *dentry;

	assert(inode->flags & HELD);
	list_for_each(dentry, &inode->dentries, link)
		dentry_set(send->writeback, dentry, REMOTE, NULL);
	if (!(inode->flags & MADE))
		inode->chosen |= BACKING_SET_MODE;
	inode->flags &= ~PARTIAL;
	inode_end_update(send->writeback, inode);
	inode->base_digest = 0;
	send_forget_ctime(inode);
}

/* Handing over */

/* Leaves inode->found NULL if the file has changed again, or cannot be seen. */
static int find_version(struct send *send, const struct slot *slot)
{
	struct writeback_inode *inode = send->inode;
	struct writeback_route route;
	struct stat found;
	int error = send_route(send, slot->directory, slot->text, &route);
	const struct backing_target target = { .path = route.path };

	if (!error)
		error = on_backing(send, backing_stat(send->writeback->backing, &target, &found));
	route_release(&route);
	if (error || !compare_is_base(send->writeback, inode, &found))
		return error == REPLAN || error == -EHOSTDOWN ? error : 0;
	inode->base = changes_version(send->writeback, &found);
	inode->found = malloc(sizeof(found));
	if (inode->found)
		*inode->found = found;
	return 0;
}

static int step_release(struct send *send, const struct dentry *dentry)
{
	struct writeback *writeback = send->writeback;
	struct writeback_inode *inode = send->inode;
	int error = inode->found ? 0 : find_version(send, dentry->slots[REMOTE]);

	if (error || inode_has_work(inode) || !inode_dentry(inode, LOCAL))
		return error;

	char *path = slot_path(inode_slot(inode, LOCAL), LOCAL);
	struct stat after = inode->found ? *inode->found : (struct stat){ 0 };
	struct writeback_handover handover = { .inode = inode,
					       .path = path,
					       .before = inode->attributes,
					       .after = inode->found ? &after : NULL };

	if (!path)
		return -ENOMEM;
	handover.has_bytes = handover.after && (inode->flags & HELD) && !inode->recovered &&
			     after.st_size == inode->attributes.st_size;
	send->offered = true;
	lock_release(&writeback->lock);
	writeback->host.sent(writeback->host.context, &handover);
	lock_acquire(&writeback->lock);
	free(path);
	return 0;
}

/* The round */

static int run_step(struct send *send, struct step step)
{
	switch (step.kind) {
	case STEP_RESOLVE:
		return step_resolve(send, step.dentry);
	case STEP_OPEN:
		return step_open(send);
	case STEP_UPDATE:
		return step_update(send, step.dentry);
	case STEP_PLACE:
		return step_place(send, step.dentry, step.dentry->slots[LOCAL]);
	case STEP_ASIDE:
		return step_aside(send, step.dentry);
	case STEP_REMOVE:
		return step_remove(send, step.dentry);
	default:
		return step_release(send, step.dentry);
	}
}

static int make_steps(struct send *send, struct round *round)
{
	struct writeback *writeback = send->writeback;
	struct writeback_inode *inode = send->inode;
	struct step step = { .kind = STEP_NONE };
	int error = 0;

	assert(inode->stage == SENDING);
	backing_set_background(true);
	backing_set_user(inode->user ? inode->user : &(struct backing_user){ 0 });
	send->fd = -1;
	send->durable = inode->since && inode->since <= writeback->fsynced_changes;
	while (!error && !send->postponed) {
		/* A discard waits for the round to end. */
		send->postponed = writeback->discarding && (inode->flags & DISCARDED);
		if (send->postponed)
			break;

		/* A directory is planned by its unsettled entries. */
		if (inode->directory && (error = spill_load_unsettled(writeback, inode->directory)))
			break;

		const struct dentry *aiming = inode_dentry(inode, AIM);

		/* Until an interrupted rename has been resolved, no route may lead through it. */
		inode->moving = aiming && aiming->slots[REMOTE];
		step = step_choose(send);
		if (step.kind == STEP_NONE)
			break;
		round->stepped = true;
		error = writeback->stopping ? -EHOSTDOWN : run_step(send, step);
		if (!error && step.kind != STEP_RELEASE)
			writeback->stats.sent_steps++;
		if (error == REPLAN)
			error = 0;
		error = records_commit(writeback) ?: error;
		pthread_cond_broadcast(&writeback->progress);
	}
	inode->moving = false;
	drop_snapshot(send);
	round->blocker = error ? NULL : step.blocker;
	return error;
}

static int send_round(struct round *round)
{
	struct send send = { .writeback = round->writeback, .inode = round->inode };
	int error = make_steps(&send, round);

	if (!error && !round->blocker && !send.postponed)
		error = send.refusal;
	round->offered = send.offered;
	round->postponed = send.postponed;
	return error;
}

int sender_start(struct writeback *writeback)
{
	if (!writeback || writeback->access == WRITEBACK_READ)
		return 0;
	assert(writeback->backing);
	return guarded(writeback, schedule_start(writeback, send_round));
}
