/* The step that takes a name away on the backing mount. */
#include "send.h"

#include <unistd.h>

/* sshfs and NFS keep a removed file under a hidden name until they hear that it is closed. */
#define RMDIR_RETRIES  20
#define RMDIR_INTERVAL (25 * MILLISECOND)

/* Each of these returns 1 if another machine's work makes the name stay. */

static int remove_file(struct send *send, const char *path)
{
	struct writeback *writeback = send->writeback;
	struct backing *backing = writeback->backing;
	struct stat found;

	released(writeback, (backing_await_closes(backing), 0));

	int ours = compare_look(send, path, &found)
			   ?: compare_is_ours(send, send->inode, path, &found);

	if (ours <= 0)
		return ours ? ours : 1;
	if (inode_count_dentries(send->inode) > 1) {
		send_forget_ctime(send->inode);
		inode_touch(writeback, send->inode);
	}
	return records_commit(writeback) ?: on_backing(send, backing_remove(backing, path, false));
}

/* Without the lock. */
static int has_entries(struct backing *backing, const char *path)
{
	struct backing_listing listing = { 0 };
	int error = backing_list(backing, path, 1, &listing);
	bool found = error == -E2BIG || listing.count;

	backing_listing_finish(&listing);
	return found ? 1 : error;
}

static int remove_directory(struct send *send, const char *path)
{
	struct backing *backing = send->writeback->backing;
	int error = 0;

	for (int retries = 0; !error; retries++) {
		int refusal = on_backing(send, backing_remove(backing, path, true));

		if (refusal == -ENOTDIR)
			return 1;
		/* sshfs says EPERM of a directory that is not empty, if the server does not say
		 * why. */
		if (refusal != -ENOTEMPTY && refusal != -EEXIST && refusal != -EPERM)
			return refusal;
		error = on_backing(send, has_entries(backing, path));
		if (!error && retries == RMDIR_RETRIES)
			return refusal == -EPERM ? refusal : 1;
		if (!error)
			released(send->writeback, usleep(RMDIR_INTERVAL / 1000));
	}
	return error;
}

int step_remove(struct send *send, struct dentry *dentry)
{
	struct writeback *writeback = send->writeback;
	struct slot *slot = dentry->slots[REMOTE];
	struct writeback_route route;
	/* A power cut must not bring back a file here that is gone there. */
	int result =
		send_route(send, slot->directory, slot->text, &route) ?: records_sync(writeback);

	if (!result)
		result = send->inode->directory ? remove_directory(send, route.path)
						: remove_file(send, route.path);
	if (!result)
		send_sync_directory(send, route.path);
	/* A file that is to take the name meets theirs, and that counts as the conflict. */
	if (result > 0 && !slot->dentries[LOCAL]) {
		log_warning("conflict: %s was changed on the backing mount, so it is not removed",
			    route.path);
		writeback->stats.conflicts++;
	}
	route_release(&route);
	if (result < 0 && !is_absent(result))
		return result;
	dentry_set(writeback, dentry, REMOTE, NULL);
	if (result > 0)
		send_notify(send, slot);
	return 0;
}
