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
static int begin_update(struct send *send, const struct stat *found)
{
	struct writeback *writeback = send->writeback;
	struct writeback_inode *inode = send->inode;
	bool held = S_ISREG(found->st_mode) && (inode->flags & HELD);
	uint64_t digest = held ? compare_digest(send) : 0;

	inode->base = changes_version(writeback, found);
	send_forget_ctime(inode);
	if (held) {
		inode->flags |= UPDATING;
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
	inode->flags &= ~UPDATING;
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

	error = ours > 0 ? begin_update(send, &found) : ours;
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
	return begin_update(send, found)
		       ?: set_mode(send, path, found->st_mode | S_IRUSR | S_IWUSR)
		       ?: on_backing(send, backing_open(send->writeback->backing, &target, O_WRONLY,
							file, &unused));
}

static int write_in_place(struct send *send, struct backing_file *file, struct stat found)
{
	struct writeback_inode *inode = send->inode;
	const struct backing_target target = { .file = file };
	unsigned wanted = upload_spare_mtime(send, send->dirty, &inode->base);
	unsigned sent = DIRTY_BYTES | (send->dirty & ~wanted);
	int error = begin_update(send, &found) ?: upload_bytes(send, file, found.st_size);

	if (error)
		return error;
	/* The mode may have been changed to open the file, and a write clears set-id bits. */
	found.st_mode = 0;
	error = upload_attributes(send, &target, &found, wanted | (send->durable ? DIRTY_SYNC : 0),
				  &sent);
	if (is_passing(error) || (send->durable && !(sent & DIRTY_SYNC)))
		return error;

	int failure = end_update(send, &target);

	if (!failure)
		send_note_sent(send, sent);
	return failure ? failure : error;
}

static bool refuses_jumps(const struct send *send, int error)
{
	return (error == -ESPIPE || error == -EPERM || error == -EOPNOTSUPP || error == -EINVAL) &&
	       send->edits.cut && (send->inode->dirty & DIRTY_BYTES) &&
	       backing_reads_in_order(send->writeback->backing);
}

static int update_bytes(struct send *send, const char *path)
{
	struct writeback *writeback = send->writeback;
	const struct backing_target target = { .path = path };
	struct backing_file *file = NULL;
	struct stat found, unused;
	/* Once the old bytes are overwritten, ours must outlast a power cut. */
	int error = data_sync(writeback, send->inode);

	if (error)
		return error == -ENOENT ? -EIO : error;
	error = compare_look(send, path, &found);

	int ours = error ? error : compare_is_ours(send, send->inode, path, &found);

	if (!ours || is_absent(ours)) {
		send_disown(send);
		return 0;
	}
	if (ours < 0)
		return ours;
	error = on_backing(send,
			   backing_open(writeback->backing, &target, O_WRONLY, &file, &unused));
	if (error == -EACCES)
		error = open_locked_out(send, path, &found, &file);
	if (!error)
		error = write_in_place(send, file, found);
	backing_file_put(file);
	if (!refuses_jumps(send, error))
		return error;
	writeback->writes_whole_files = true;
	return REPLAN;
}

int step_update(struct send *send, struct dentry *dentry)
{
	struct writeback_inode *inode = send->inode;
	struct writeback_route route;

	if (send->writeback->writes_whole_files && (inode->dirty & DIRTY_BYTES))
		inode->edits.cut = 0;

	int error = route_to(send, dentry, &route) ?: send_snapshot(send);

	if (!error)
		error = send->dirty & DIRTY_BYTES ? update_bytes(send, route.path)
						  : update_attributes(send, route.path);
	route_release(&route);
	return error;
}
