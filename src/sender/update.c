/* The steps that change a file where it is, so that its owner, links and ACL stay. */
#include "send.h"

#include <fcntl.h>

static int route_to(struct send *send, const struct dentry *dentry, struct writeback_route *route)
{
	const struct slot *slot = dentry ? dentry->slots[REMOTE] : NULL;

	return slot ? send_route(send, slot->directory, slot->text, route)
		    : send_route(send, send->writeback->root, "", route);
}

static int set_mode(struct send *send, const char *path, mode_t mode)
{
	const struct backing_target target = { .path = path };
	const struct stat values = { .st_mode = mode };

	return on_backing(send, backing_setattr(send->writeback->backing, &target, &values,
						BACKING_SET_MODE));
}

int step_open(struct send *send)
{
	struct writeback_inode *inode = send->inode;
	struct writeback_route route;
	int error = route_to(send, inode_dentry(inode, REMOTE), &route)
			    ?: set_mode(send, route.path, inode->attributes.st_mode | S_IRWXU);

	route_release(&route);
	/* After a refusal the entries are still tried, and the mode itself is refused again. */
	if (error == REPLAN || is_passing(error))
		return error;
	inode->flags &= ~OPENING;
	inode->dirty |= BACKING_SET_MODE;
	inode->shifted = true;
	inode_touch(send->writeback, inode);
	return 0;
}

/* Records that the file is ours, and that from now on our own steps change its version. */
static int begin_update(struct send *send, const struct stat *found, uint64_t undo_id)
{
	struct writeback *writeback = send->writeback;
	struct writeback_inode *inode = send->inode;
	bool held = S_ISREG(found->st_mode) && (inode->flags & HELD);
	uint64_t digest = held ? compare_digest(send) : 0;

	/* The journal would not keep the bytes of the snapshot. */
	if (held && (inode->file_id != send->file_id ||
		     inode->newer.cut < (uint64_t)send->attributes.st_size)) {
		if (undo_id)
			data_trash(writeback, undo_id, 0);
		return REPLAN;
	}
	/* An update that is resumed starts from its own half-done work, and not from the old bytes.
	 */
	if (inode->flags & UPDATING)
		inode->base_digest = 0;
	inode_end_update(writeback, inode);
	inode->undo_id = undo_id;
	/* What was overwritten since the snapshot is in neither its ranges nor the undo file. */
	if (held && edits_copy(&inode->unsure, &inode->newer) == 0)
		edits_truncate(&inode->unsure, send->attributes.st_size);
	inode->unsure.cut = 0;
	inode->base = changes_version(writeback, found);
	send_forget_ctime(inode);
	if (held) {
		inode->flags = (inode->flags | UPDATING) & ~REWRITING;
		inode->update_digest = digest;
	}
	inode_touch(writeback, inode);
	return records_sync(writeback);
}

static int end_update(struct send *send, const struct backing_target *target)
{
	struct writeback_inode *inode = send->inode;
	struct stat found;
	int error = on_backing(send, backing_stat(send->writeback->backing, target, &found));

	if (error)
		return error;
	/* Another size is another machine's write, which must not pass for ours. */
	inode->base = changes_version(send->writeback, &found);
	inode->base.size = send->attributes.st_size;
	inode->base_digest = 0;
	inode_end_update(send->writeback, inode);
	send_forget_ctime(inode);
	return 0;
}

/* Attributes alone */

/* Attributes are given up if their file is gone, and times if it has been written since. */
static int update_attributes(struct send *send, const char *path)
{
	struct writeback_inode *inode = send->inode;
	const struct backing_target target = { .path = path };
	unsigned wanted = send->dirty, sent = 0;
	struct stat found;
	int error = compare_look(send, path, &found);

	if (is_absent(error) || (!error && ((found.st_mode ^ send->attributes.st_mode) & S_IFMT))) {
		send_note_sent(send, wanted);
		return 0;
	}

	int ours = error || inode->directory ? error : compare_is_ours(send, inode, path, &found);

	error = ours > 0 ? begin_update(send, &found, 0) : ours;
	if (error)
		return error;
	if (!ours && !inode->directory)
		sent = wanted & DIRTY_TIMES;
	if (S_ISLNK(found.st_mode))
		sent |= wanted & DIRTY_SYNC;
	error = upload_attributes(send, &target, &found, wanted & ~sent, &sent);
	if (ours && (inode->flags & HELD) && !is_passing(error))
		error = end_update(send, &target) ?: error;
	if (!(inode->flags & UPDATING) || !ours)
		send_note_sent(send, sent);
	return error;
}

/* Bytes */

/* A file that was made read-only here may have been so on the backing mount before its bytes. */
static int open_locked_out(struct send *send, const char *path, const struct stat *found,
			   struct backing_file **file)
{
	struct writeback_inode *inode = send->inode;
	const struct backing_target target = { .path = path };
	struct stat unused;

	if ((found->st_mode & S_IWUSR) ||
	    ((send->attributes.st_mode & S_IWUSR) && !(send->dirty & BACKING_SET_MODE)))
		return -EACCES;
	inode->dirty |= BACKING_SET_MODE;
	send->dirty |= BACKING_SET_MODE;
	inode_touch(send->writeback, inode);
	return records_sync(send->writeback) ?: set_mode(send, path, found->st_mode | S_IRUSR | S_IWUSR)
		       ?: on_backing(send, backing_open(send->writeback->backing, &target, O_WRONLY,
							file, &unused));
}

/* Opening the file is the last check before it is written. Returns 1 if it is theirs by now. */
static int open_for_update(struct send *send, const char *path, const struct stat *found,
			   struct backing_file **file)
{
	struct writeback *writeback = send->writeback;
	const struct backing_target target = { .path = path };
	struct stat opened;
	int error = on_backing(send,
			       backing_open(writeback->backing, &target, O_WRONLY, file, &opened));

	if (error == -EACCES)
		return open_locked_out(send, path, found, file);
	if (error)
		return is_absent(error) ? 1 : error;
	return !writeback->renames_copy && !compare_is_base(writeback, send->inode, &opened);
}

/* Returns 1 if another machine has replaced or removed the file during the upload. */
static int write_bytes(struct send *send, const char *path, struct backing_file *file,
		       struct stat *found)
{
	uint64_t before = changes_version(send->writeback, found).inode;

	send->inode->flags |= PARTIAL;
	/* Without an inode number, only its bytes show that the file at the path is ours. */
	send->reads_back = !before && !send->writeback->renames_copy;

	int error = upload_bytes(send, file, found->st_size) ?: upload_flush(send, file);

	if (!error)
		error = compare_look(send, path, found);
	if (error)
		return is_absent(error) ? 1 : error;
	if (found->st_size != send->attributes.st_size ||
	    (!send->writeback->renames_copy &&
	     changes_version(send->writeback, found).inode != before))
		return 1;
	return send->reads_back ? undo_is_overtaken(send, path, found) : 0;
}

/* An attribute that is refused stays dirty, and is refused anew once the names have been sent. */
static int finish_in_place(struct send *send, struct backing_file *file, const struct stat *found,
			   unsigned wanted)
{
	const struct backing_target target = { .file = file };
	unsigned sent = DIRTY_BYTES | (send->dirty & ~wanted);
	int error = upload_attributes(send, &target, found,
				      wanted | (send->durable ? DIRTY_SYNC : 0), &sent);

	if (is_passing(error) || (send->durable && !(sent & DIRTY_SYNC)))
		return error;
	error = end_update(send, &target);
	if (error)
		return error;
	send_note_sent(send, sent);
	if (send->was_cut)
		send->done &= ~DIRTY_BYTES;
	return 0;
}

/* A refusal can last for days, so the version that it leaves is recorded while it is surely ours.
 */
static void note_refusal(struct send *send, const char *path, struct backing_file *file)
{
	struct writeback_inode *inode = send->inode;
	struct stat found;

	if (file)
		upload_flush(send, file);
	if (file &&
	    (compare_look(send, path, &found) ?: compare_is_ours(send, inode, path, &found)) <= 0)
		return;
	if (file) {
		inode->base = changes_version(send->writeback, &found);
		inode->base_digest = 0;
	}
	inode_end_update(send->writeback, inode);
	inode_touch(send->writeback, inode);
}

/* Returns 1 if the file turns out to be theirs. */
static int write_in_place(struct send *send, const char *path, struct stat *found)
{
	unsigned wanted = upload_spare_mtime(send, ~0U, &send->inode->base);
	struct backing_file *file = NULL;
	int result = begin_update(send, found, undo_save(send, path, found->st_size))
			     ?: open_for_update(send, path, found, &file)
			     ?: write_bytes(send, path, file, found)
			     ?: finish_in_place(send, file, found, wanted & send->dirty);

	if (result < 0 && result != REPLAN && !is_passing(result))
		note_refusal(send, path, file);
	backing_file_put(file);
	return result;
}

static bool refuses_jumps(const struct send *send, int error)
{
	return (error == -ESPIPE || error == -EPERM || error == -EOPNOTSUPP || error == -EINVAL) &&
	       send->edits.cut && (send->inode->dirty & DIRTY_BYTES) &&
	       backing_reads_in_order(send->writeback->backing);
}

static int update_bytes(struct send *send, const char *path)
{
	struct stat found;
	/* Once the old bytes are overwritten, ours must outlast a power cut. */
	int result = data_sync(send->writeback, send->inode);

	if (result)
		return result == -ENOENT ? -EIO : result;

	int ours = compare_look(send, path, &found)
			   ?: compare_is_ours(send, send->inode, path, &found);

	if (ours < 0 && !is_absent(ours))
		return ours;
	result = ours > 0 ? write_in_place(send, path, &found) : 1;
	if (result > 0)
		send_disown(send);
	if (!refuses_jumps(send, result))
		return MIN(result, 0);
	send->writeback->writes_whole_files = true;
	return REPLAN;
}

int step_update(struct send *send, struct dentry *dentry)
{
	struct writeback_inode *inode = send->inode;
	struct writeback_route route;

	freeze_await_writes(send->writeback, inode);
	if (send->writeback->writes_whole_files && (inode->dirty & DIRTY_BYTES))
		inode->edits.cut = 0;

	int error = route_to(send, dentry, &route) ?: send_snapshot(send);

	if (!error)
		error = send->dirty & DIRTY_BYTES ? update_bytes(send, route.path)
						  : update_attributes(send, route.path);
	route_release(&route);
	if (!error || error == REPLAN || is_passing(error) || inode_is_settled(inode) ||
	    (inode->dirty & DIRTY_BYTES))
		return error;
	send->done |= inode->dirty;
	send->refusal = error;
	inode->renamed = false;
	return 0;
}
