/*
 * The step that gives a file a name on the backing mount. A new file, symlink or link is made under
 * a temporary name and renamed, a directory is made, and a file that is there already is renamed.
 */
#include "send.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>

#define MAX_CONFLICTS 16 /* names to try for one conflict copy */

struct placement {
	struct send *send;
	struct dentry *dentry;
	struct writeback_route source, target;
	char *wanted;	    /* the name that a conflict has cost the file, or NULL */
	unsigned conflicts; /* how many names were taken */
	bool uploaded;	    /* this step made the file, so inode->base is that of the source */
};

/* Conflicts */

static struct slot *conflict_slot(struct placement *placement, struct writeback_inode *directory)
{
	struct writeback *writeback = placement->send->writeback;
	char name[NAME_MAX + 1];

	do {
		conflict_name(name, placement->wanted, placement->conflicts++);
		if (spill_load_name(writeback, directory, name) < 0)
			return NULL;
	} while (slot_find(writeback, directory, name, strlen(name)));
	return slot_add(writeback, directory, name, strlen(name));
}

static int route_to_aim(struct placement *placement)
{
	const struct slot *slot = placement->dentry->slots[AIM];

	route_release(&placement->target);
	return send_route(placement->send, slot->directory, slot->text, &placement->target);
}

/* Leaves the name to another machine's file, and aims at a conflict copy instead. */
static int divert(struct placement *placement)
{
	struct send *send = placement->send;
	struct writeback *writeback = send->writeback;
	struct dentry *dentry = placement->dentry;
	struct slot *lost = dentry->slots[AIM];

	if (lost != dentry->slots[LOCAL])
		return REPLAN;
	if (placement->conflicts >= MAX_CONFLICTS)
		return -EEXIST;

	bool first = !placement->wanted;

	if (first)
		placement->wanted = strdup(lost->text);

	struct slot *slot = placement->wanted ? conflict_slot(placement, lost->directory) : NULL;

	if (!slot)
		return -ENOMEM;
	log_warning("conflict: %s was also changed on the backing mount; that version keeps the "
		    "name, and this one becomes %s",
		    placement->target.path, slot->text);
	writeback->stats.conflicts += first;
	if (lost->dentries[REMOTE])
		dentry_forget(writeback, lost->dentries[REMOTE]);
	dentry_set(writeback, dentry, LOCAL, slot);
	dentry_set(writeback, dentry, AIM, slot);
	send_notify(send, lost);
	send_notify(send, slot);
	return records_sync(writeback) ?: route_to_aim(placement);
}

/* Renaming to the aim */

static int rename_to_aim(struct placement *placement, bool replaces)
{
	struct send *send = placement->send;
	struct writeback *writeback = send->writeback;
	struct backing *backing = writeback->backing;
	const char *from = placement->source.path, *to = placement->target.path;
	unsigned flags = replaces || writeback->lacks_noreplace ? 0 : RENAME_NOREPLACE;
	int error = on_backing(send, backing_rename(backing, from, to, flags));

	if (flags && (error == -EINVAL || error == -ENOSYS || error == -EOPNOTSUPP)) {
		error = on_backing(send, backing_rename(backing, from, to, 0));
		writeback->lacks_noreplace |= !error;
	}
	return error;
}

/* Takes their file for ours, which has the same bytes. */
static int adopt_equal(struct placement *placement, const struct stat *found)
{
	struct send *send = placement->send;
	struct writeback_inode *inode = send->inode;
	int error = temporary_remove(send, placement->dentry, placement->source.path);

	if (error)
		return error;
	inode->base = changes_version(send->writeback, found);
	inode->dirty |= inode->chosen;
	send->done &= ~inode->chosen;
	return 0;
}

static int is_replaced_file(struct placement *placement, const struct stat *found)
{
	struct send *send = placement->send;
	const struct dentry *occupant = placement->dentry->slots[AIM]->dentries[REMOTE];

	if (!occupant)
		return 0;

	struct writeback_inode *old = inode_get(occupant->inode);
	int result = compare_is_ours(send, old, placement->target.path, found);

	inode_put(send->writeback, old);
	return result;
}

/* -EEXIST if another machine's file has the name. */
static int try_publish(struct placement *placement)
{
	struct send *send = placement->send;
	struct backing *backing = send->writeback->backing;
	const char *path = placement->target.path;
	struct stat found;

	/* SMB renames no file that is open, and sshfs and NFS keep one that is replaced. */
	if (placement->dentry->slots[AIM]->dentries[REMOTE] || backing_stamps_at_flush(backing))
		released(send->writeback, (backing_await_closes(backing), 0));

	int result = compare_look(send, path, &found);

	if (is_absent(result)) {
		result = rename_to_aim(placement, false);
		if (result == -ENOENT && !placement->dentry->staged)
			result = send_remake_directories(send, &placement->target)
					 ?: rename_to_aim(placement, false);
		return result == -EEXIST || result == -ENOENT ? -EAGAIN : result;
	}
	if (!result)
		result = is_replaced_file(placement, &found);
	if (result)
		return result < 0 ? result : rename_to_aim(placement, true);
	if (placement->uploaded)
		result = compare_is_equal(send, path, &found);
	return result > 0 ? adopt_equal(placement, &found) : result ?: -EEXIST;
}

static int publish(struct placement *placement)
{
	int error;

	while ((error = try_publish(placement)) == -EEXIST)
		if ((error = divert(placement)))
			break;
	return error;
}

/* Directories */

static int make_directory_once(struct placement *placement, struct stat *found)
{
	struct send *send = placement->send;
	const struct writeback_inode *inode = send->inode;
	struct backing_creation what = { .mode = inode->creation_mode | S_IRWXU,
					 .owner = inode->owner };

	what.owner.umask &= ~S_IRWXU;
	return on_backing(
		send, backing_make(send->writeback->backing, placement->target.path, &what, found));
}

static int make_directory(struct placement *placement)
{
	struct send *send = placement->send;
	struct stat found;

	for (;;) {
		int error = make_directory_once(placement, &found);

		if (error == -ENOENT)
			error = send_remake_directories(send, &placement->target)
					?: make_directory_once(placement, &found);
		/* sshfs says EPERM of a name that exists. */
		if (!error || is_passing(error) ||
		    compare_look(send, placement->target.path, &found) < 0)
			return error;
		if (S_ISDIR(found.st_mode)) {
			const struct slot *slot = placement->dentry->slots[AIM];

			aim_reach(send, placement->dentry);
			send->inode->moving = false;
			send_notify(send, slot);
			return 0;
		}
		error = divert(placement);
		if (error)
			return error;
	}
}

/* Staging */

static int create_temporary(struct placement *placement, struct backing_file **file,
			    struct stat *found)
{
	struct send *send = placement->send;
	struct backing *backing = send->writeback->backing;
	const struct writeback_inode *inode = send->inode;
	const char *path = placement->source.path;
	struct backing_creation what = { inode->creation_mode, 0, inode->link_text, inode->owner };

	if (send->chosen & BACKING_SET_MODE) {
		what.mode = send->attributes.st_mode & (S_IFMT | ACCESSPERMS);
		what.owner.umask = 0;
	}
	if (send->xattrs.length && !(send->attributes.st_mode & S_IWUSR)) {
		what.mode |= S_IWUSR;
		send->chosen |= BACKING_SET_MODE;
	}
	if (inode->link_text)
		return on_backing(send, backing_make(backing, path, &what, found));
	return on_backing(send, backing_open_new(backing, path, O_WRONLY, &what, file, found));
}

/* An attribute that is refused does not hold the file back. It stays dirty, and is refused anew. */
static int fill_temporary(struct placement *placement, struct backing_file *file,
			  struct stat *found)
{
	struct send *send = placement->send;
	struct writeback_inode *inode = send->inode;
	const struct backing_target target = { file ? NULL : placement->source.path, file };
	const struct dentry *occupant = placement->dentry->slots[AIM]->dentries[REMOTE];
	unsigned syncing = file && send->durable ? DIRTY_SYNC : 0;
	unsigned wanted = send->chosen | BACKING_SET_MTIME, sent = 0;
	/* s3fs drops the attributes that are set on a new file after its flush. */
	bool flushes_last = file && is_to_s3fs(send);

	if (occupant)
		wanted = upload_spare_mtime(send, wanted, &occupant->inode->base);
	edits_reset(&send->edits, 0);

	int error = file ? upload_bytes(send, file, 0) : 0;

	if (!error && file && !flushes_last)
		error = upload_flush(send, file);
	if (error)
		return error;
	error = upload_attributes(send, &target, found, wanted | syncing, &sent);
	if (is_passing(error) || (syncing & ~sent))
		return error;
	error = (flushes_last ? upload_flush(send, file) : 0)
			?: on_backing(send, backing_stat(send->writeback->backing, &target, found));
	if (error)
		return error;
	if (file && found->st_size != send->attributes.st_size)
		return -EIO;
	inode->base = changes_version(send->writeback, found);
	inode->dirty |= wanted & ~sent;
	inode->recovered = false;
	send_note_sent(send, (send->dirty | sent | DIRTY_BYTES) & ~(wanted & ~sent));
	return 0;
}

static int upload_temporary(struct placement *placement)
{
	struct send *send = placement->send;
	struct writeback_inode *inode = send->inode;
	struct backing_file *file = NULL;
	struct stat found;
	int error = create_temporary(placement, &file, &found);

	if (error == -ENOENT)
		error = send_remake_directories(send, &placement->source)
				?: create_temporary(placement, &file, &found);
	if (!error)
		error = fill_temporary(placement, file, &found);
	/* Unless it was flushed, rclone makes an empty file after the close, and so after its
	 * removal. */
	if (error && file && backing_reads_in_order(send->writeback->backing))
		upload_flush(send, file);
	backing_file_put(file);
	if (error)
		return error;
	placement->uploaded = true;
	/* What was read while the file was written may be a mix of two states. */
	send->postponed = ((inode->redirtied & DIRTY_BYTES) || inode->writes) && !inode->urgent &&
			  !schedule_is_overdue(send->writeback, inode) &&
			  !(inode->flags & UPDATING);
	if (send->was_cut)
		send->done &= ~DIRTY_BYTES;
	return send->postponed || (send->was_cut && !(inode->flags & UPDATING)) ? REPLAN : 0;
}

/*
 * On an object store a rename is a copy, so a small new file is written under its own name. The
 * store's client also publishes a file whose writer has died, so one that takes longer to write, or
 * that replaces another, is still staged. Returns 1 if the file must be staged.
 */
static int upload_directly(struct placement *placement)
{
	struct send *send = placement->send;
	struct writeback_inode *inode = send->inode;
	struct stat found;

	if (!send->writeback->renames_copy || inode->link_text ||
	    (uint64_t)send->attributes.st_size > TRANSFER_PIECE)
		return 1;

	int error = compare_look(send, placement->target.path, &found);

	if (!is_absent(error))
		return error ? error : 1;
	inode->update_digest = compare_digest(send);
	if (inode->file_id != send->file_id)
		return REPLAN;
	inode->base = (struct version){ 0 };
	inode->edits.cut = 0;
	inode->flags |= UPDATING;
	inode_touch(send->writeback, inode);
	placement->source.path = placement->target.path;
	error = records_sync(send->writeback) ?: upload_temporary(placement);
	if (!error)
		inode_end_update(send->writeback, inode);
	return error == -EEXIST ? -EAGAIN : error;
}

/* If the first name no longer leads to our file, that file is sent anew. */
static int link_temporary(struct placement *placement)
{
	struct send *send = placement->send;
	struct backing *backing = send->writeback->backing;
	const struct slot *slot = inode_slot(send->inode, REMOTE);
	struct writeback_route route;
	struct stat found;
	int error = send_route(send, slot->directory, slot->text, &route)
			    ?: compare_look(send, route.path, &found);
	const struct backing_target existing = { .path = route.path };

	if (is_absent(error) ||
	    (!error && !compare_is_base(send->writeback, send->inode, &found))) {
		send_disown(send);
		error = REPLAN;
	}
	if (!error)
		error = on_backing(send, backing_link(backing, &existing, placement->source.path));
	if (error == -ENOENT)
		error = send_remake_directories(send, &placement->source)
				?: on_backing(send, backing_link(backing, &existing,
								 placement->source.path));
	route_release(&route);
	return error;
}

static int stage_and_publish(struct placement *placement)
{
	struct send *send = placement->send;
	struct writeback_inode *inode = send->inode;
	int error = send_snapshot(send) ?: inode_is_remote(inode) ? 1 : upload_directly(placement);

	if (error <= 0)
		return error;
	error = inode_is_remote(inode) ? link_temporary(placement) : upload_temporary(placement);
	if (!error && (!inode_dentry(inode, LOCAL) || (inode->flags & DISCARDED)))
		error = REPLAN;
	if (error)
		return error;
	placement->dentry->staged = true;
	send_forget_ctime(inode);
	inode_touch(send->writeback, inode);
	return records_sync(send->writeback) ?: publish(placement);
}

/* Renaming */

/* The file to be renamed is gone or is theirs. If it was to replace another, that one stays. */
static int give_up_move(struct placement *placement)
{
	struct send *send = placement->send;
	struct writeback *writeback = send->writeback;
	struct dentry *dentry = placement->dentry;
	struct slot *local = dentry->slots[LOCAL], *aim = dentry->slots[AIM];

	if (send->inode->directory)
		return make_directory(placement);
	dentry_set(writeback, dentry, AIM, NULL);
	send->inode->moving = false;
	if (send->inode->flags & HELD) {
		send_disown(send);
		return REPLAN;
	}
	log_warning("conflict: %s was changed or removed on the backing mount, so it is not "
		    "renamed to %s",
		    placement->source.path, placement->target.path);
	writeback->stats.conflicts += !dentry->slots[REMOTE]->dentries[LOCAL];
	if (aim == local && aim->dentries[REMOTE])
		dentry_forget(writeback, aim->dentries[REMOTE]);
	dentry_forget(writeback, dentry);
	if (local)
		send_notify(send, local);
	return REPLAN;
}

static int move(struct placement *placement)
{
	struct send *send = placement->send;
	struct writeback_inode *inode = send->inode;
	struct stat found;
	int error = compare_look(send, placement->source.path, &found);

	if (is_absent(error) || (!error && !S_ISDIR(found.st_mode) != !inode->directory))
		return give_up_move(placement);
	int ours = error || inode->directory
			   ? error
			   : compare_is_ours(send, inode, placement->source.path, &found);

	if (ours < 0)
		return ours;
	/* An editor saves by renaming the file to a backup. Their version must keep the name. */
	if (!ours && !inode->directory && placement->dentry->slots[REMOTE]->dentries[LOCAL])
		return give_up_move(placement);
	if (ours)
		send_forget_ctime(inode);
	inode_touch(send->writeback, inode);
	return records_sync(send->writeback) ?: publish(placement);
}

/* The step */

/* A rename waits until no call uses a path through the file. */
static int take_routes(struct placement *placement, const struct slot *slot)
{
	struct send *send = placement->send;
	struct writeback *writeback = send->writeback;
	const struct slot *from = placement->dentry->slots[REMOTE];
	char name[TEMPORARY_NAME_SIZE];

	temporary_name(name, send->inode);

	int error = send_route(send, slot->directory, slot->text, &placement->target)
			    ?: send_route(send, from ? from->directory : slot->directory,
					  from ? from->text : name, &placement->source);

	if (error || !from || !send->inode->routes)
		return error;
	route_release(&placement->source);
	route_release(&placement->target);

	int64_t deadline = clock_monotonic() + SECOND;

	send->inode->wants_to_move = true;
	while (send->inode->routes &&
	       lock_wait_until(&writeback->progress, &writeback->lock, deadline) == 0)
		continue;
	send->inode->wants_to_move = false;
	return REPLAN;
}

static int place(struct placement *placement, struct slot *slot)
{
	struct send *send = placement->send;
	struct writeback_inode *inode = send->inode;
	struct dentry *dentry = placement->dentry;
	bool moves = dentry->slots[REMOTE];

	dentry_set(send->writeback, dentry, AIM, slot);
	inode->moving = moves;
	if (moves)
		return move(placement);
	if (inode_is_remote(inode))
		send_forget_ctime(inode);

	int error = records_sync(send->writeback);

	if (error)
		return error;
	return inode->directory ? make_directory(placement) : stage_and_publish(placement);
}

int step_place(struct send *send, struct dentry *dentry, struct slot *slot)
{
	struct placement placement = { .send = send, .dentry = dentry };
	int error = take_routes(&placement, slot) ?: place(&placement, slot);

	if (!error)
		send_sync_directory(send, placement.target.path);
	if (!error && dentry->slots[AIM])
		aim_reach(send, dentry);
	route_release(&placement.source);
	route_release(&placement.target);
	free(placement.wanted);
	/* No temporary file stays while the change waits for its next try. */
	if (dentry->slots[AIM] && error != -EHOSTDOWN && error != -ETIMEDOUT)
		step_resolve(send, dentry);
	return error;
}

static bool is_settled_up_to_root(const struct writeback_inode *directory)
{
	for (; directory; directory = inode_parent(directory, LOCAL))
		if (!inode_is_settled(directory))
			return false;
	return true;
}

int step_aside(struct send *send, struct dentry *dentry)
{
	struct writeback_inode *directory = dentry->slots[LOCAL]->directory;
	char name[NAME_MAX + 1];

	while (!is_settled_up_to_root(directory))
		directory = inode_parent(directory, LOCAL);
	snprintf(name, sizeof(name), TEMPORARY_PREFIX "%016" PRIx64 STEP_ASIDE_SUFFIX,
		 send->writeback->next_id++);

	struct slot *slot = slot_get(send->writeback, directory, name, strlen(name));
	int error = slot ? step_place(send, dentry, slot) : -ENOMEM;

	if (error != REPLAN)
		send->inode->steps_aside = false;
	return error;
}
