/* Listing pending changes, and waiting until they are sent. */
#include "selection.h"

#include <stdio.h>

#include <larder/base/wait.h>

#define PROGRESS_INTERVAL (100 * MILLISECOND)
/* How long a change that goes through waits for the tree to take over a file that has been sent. */
#define HANDOVER_PATIENCE (2 * SECOND)
/* A sync does not wait while a larger file, which has arrived, is copied into the store. */
#define MAX_AWAITED_HANDOVER (64 * MIB)

/* Listing */

static enum writeback_change change_of(const struct writeback_inode *inode,
				       const struct dentry *dentry)
{
	if (dentry && !dentry->slots[LOCAL])
		return WRITEBACK_REMOVED;
	if (dentry && !dentry->slots[REMOTE])
		return WRITEBACK_MADE;
	if (inode->dirty & DIRTY_BYTES)
		return WRITEBACK_WRITTEN;
	return dentry && !dentry_is_settled(dentry) ? WRITEBACK_RENAMED : WRITEBACK_ATTRIBUTES;
}

static struct writeback_item describe(struct writeback *writeback, struct writeback_inode *inode,
				      const struct dentry *dentry)
{
	struct writeback_item item = { .change = change_of(inode, dentry),
				       .error = schedule_last_blocker(inode)->error,
				       .bytes = inode->counted_bytes,
				       .is_partial = inode->flags & PARTIAL,
				       .attributes = inode->attributes };

	if (!item.error && writeback->backing && backing_is_down(writeback->backing))
		item.error = -EHOSTDOWN;
	if (inode->stage == SENDING || inode->stage == REFUSED)
		item.state = inode->stage == SENDING ? WRITEBACK_SENDING : WRITEBACK_REFUSED;
	if (item.change != WRITEBACK_REMOVED) {
		item.link_text = inode->link_text;
		item.has_data = S_ISREG(inode->attributes.st_mode) && (inode->flags & HELD);
	}
	return item;
}

/* Waits. */
static int visit_dentry(struct writeback *writeback, struct writeback_inode *inode,
			const struct dentry *dentry, writeback_visitor *visit, void *context)
{
	struct writeback_item item = describe(writeback, inode, dentry);
	const struct slot *remote = dentry ? dentry->slots[REMOTE] : NULL;
	const struct slot *slot = dentry ? dentry->slots[LOCAL] ?: remote ?: dentry->slots[AIM] : NULL;
	char *path = slot ? slot_path(slot, LOCAL) : strdup("");
	char *old_path = remote && remote != slot ? slot_path(remote, REMOTE) : NULL;
	char name[FILE_NAME_SIZE], data_path[PATH_MAX + 32];

	data_name(name, inode->file_id);
	snprintf(data_path, sizeof(data_path), "%s/" CACHEDIR_PENDING "/%s", writeback->dir->path,
		 name);
	item.path = path;
	item.old_path = old_path;
	item.data_path = item.has_data && (inode->flags & HAS_FILE) ? data_path : NULL;

	int error = path ? released(writeback, visit(context, &item)) : -ENOMEM;

	free(path);
	free(old_path);
	return error;
}

/* The n-th dentry that stands for a pending change, or NULL. */
static const struct dentry *reported_dentry(const struct writeback_inode *inode, size_t index)
{
	const struct dentry *dentry;

	list_for_each(dentry, &inode->dentries, link)
		if ((!dentry_is_settled(dentry) ||
		     (dentry->slots[LOCAL] && (inode->dirty || inode_is_settled(inode)))) &&
		    index-- == 0)
			return dentry;
	return NULL;
}

static int visit_inode(struct writeback *writeback, struct writeback_inode *inode,
		       writeback_visitor *visit, void *context)
{
	const struct dentry *dentry;
	int error = 0;

	if (inode == writeback->root)
		return visit_dentry(writeback, inode, NULL, visit, context);
	for (size_t i = 0; !error && (dentry = reported_dentry(inode, i)); i++)
		error = visit_dentry(writeback, inode, dentry, visit, context);
	return error;
}

int writeback_list(struct writeback *writeback, const char *path, writeback_visitor *visit,
		   void *context)
{
	struct selection selection;

	if (!writeback)
		return 0;
	lock_acquire(&writeback->lock);
	int error = selection_take(writeback, &path, 1, &selection);

	for (size_t i = 0; i < selection.count && !error; i++)
		if (inode_is_reported(selection.inodes[i]))
			error = visit_inode(writeback, selection.inodes[i], visit, context);
	selection_finish(writeback, &selection);
	lock_release(&writeback->lock);
	return error;
}

/* Waiting */

struct vigil {
	struct writeback *writeback;
	const struct writeback_sync *request;
	uint64_t changes; /* the number of the last change to wait for */
	bool names_only;  /* an inode counts as sent once it has its names */
	int64_t next_report;
	int refusal; /* the first one met */
};

static bool has_arrived(const struct vigil *vigil, const struct writeback_inode *inode)
{
	/* The round that makes a directory may go on to set its times. */
	if (vigil->names_only)
		return inode_is_settled(inode) && !(inode->flags & OPENING) &&
		       inode->stage != SENDING;
	if (selection_is_leaving(inode) &&
	    (uint64_t)inode->attributes.st_size > MAX_AWAITED_HANDOVER)
		return true;
	return !inode->listed || !inode->since || inode->since > vigil->changes;
}

/* A call has the backing module look at once whether an outage is over. Without the lock. */
static bool is_still_down(struct backing *backing)
{
	struct stat unused;

	backing_stat(backing, &(struct backing_target){ .path = "" }, &unused);
	return backing_is_down(backing);
}

/* Waits for a step of any sender. */
static int await_progress(struct vigil *vigil)
{
	struct writeback *writeback = vigil->writeback;
	const struct writeback_sync *request = vigil->request;
	int64_t now = clock_monotonic(), deadline = request ? request->deadline : FOREVER;

	if (!writeback->running)
		return -EROFS;
	if (now >= deadline)
		return -ETIMEDOUT;
	if (writeback->stopping || (backing_is_down(writeback->backing) &&
				    released(writeback, is_still_down(writeback->backing))))
		return -EHOSTDOWN;
	if (request && request->progress && now >= vigil->next_report) {
		vigil->next_report = now + PROGRESS_INTERVAL;
		return released(writeback, request->progress(request->context));
	}

	int error = wait_until(&writeback->progress, &writeback->lock,
			       MIN(deadline, now + PROGRESS_INTERVAL));

	return error == -EINTR ? error : 0;
}

static void urge(const struct vigil *vigil, struct writeback_inode *inode)
{
	if (inode->directory && !vigil->names_only && !inode->directory->awaited)
		inode->directory->awaited = vigil->changes;
	schedule_urge(vigil->writeback, inode);
}

static void begin_urging(const struct vigil *vigil, struct writeback_inode *inode)
{
	schedule_retry(vigil->writeback, schedule_last_blocker(inode));
	urge(vigil, inode);
}

/* Waits until the inode has arrived, or is held up by a refusal, which is noted. */
static int await_inode(struct vigil *vigil, struct writeback_inode *inode)
{
	int error = 0;

	while (!error && !has_arrived(vigil, inode)) {
		const struct writeback_inode *last = schedule_last_blocker(inode);

		if (last->stage == REFUSED) {
			vigil->refusal = vigil->refusal ? vigil->refusal : last->error;
			break;
		}
		urge(vigil, inode);
		error = await_progress(vigil);
	}
	return error;
}

/* The slot that hides the rest of a walk's path, or NULL. */
static const struct slot *hiding_slot(const struct writeback *writeback, const struct walk *walk)
{
	if (!walk->hidden)
		return NULL;

	const struct slot *slot =
		slot_find(writeback, walk->inode, walk->rest, strcspn(walk->rest, "/"));

	if (slot || !writeback->ignores_case)
		return slot;
	return slot_find_vacated(writeback, walk->inode, walk->rest);
}

static struct writeback_inode *first_unsettled(struct writeback *writeback, const char *path)
{
	struct walk walk = overlay_walk(writeback, path);
	const struct slot *left = hiding_slot(writeback, &walk);
	struct writeback_inode *found =
		left && left->dentries[REMOTE] ? left->dentries[REMOTE]->inode : NULL;

	/* A directory that has left the path is still on it, on the backing mount. */
	if (found && !found->directory)
		found = NULL;

	for (struct writeback_inode *inode = walk.inode; inode; inode = inode_parent(inode, LOCAL))
		if (inode->directory && (!inode_is_settled(inode) || (inode->flags & OPENING)))
			found = inode;
	return found;
}

/* Waits until the directories on a path have the same names on both sides. */
static int await_directories(struct vigil *outer, const char *path)
{
	struct vigil vigil = { outer->writeback, outer->request, .names_only = true };
	struct writeback_inode *directory;
	int error = 0;

	while (!error && !vigil.refusal && (directory = first_unsettled(vigil.writeback, path))) {
		begin_urging(&vigil, inode_get(directory));
		error = await_inode(&vigil, directory);
		inode_put(vigil.writeback, directory);
	}
	outer->refusal = outer->refusal ? outer->refusal : vigil.refusal;
	return error;
}

static bool is_on_its_way(const struct vigil *vigil, const struct selection *selection)
{
	for (size_t i = 0; i < selection->count; i++)
		if (!has_arrived(vigil, selection->inodes[i]) &&
		    schedule_last_blocker(selection->inodes[i])->stage != REFUSED)
			return true;
	return false;
}

/* One file can take another's place meanwhile, so the selection is taken anew until it stands. */
static int await_paths(struct vigil *vigil, const char *const *paths, size_t count,
		       struct selection *selection)
{
	struct writeback *writeback = vigil->writeback;
	int error = selection_take(writeback, paths, count, selection);

	for (size_t i = 0; i < selection->count && writeback->running; i++)
		begin_urging(vigil, selection->inodes[i]);
	while (!error && is_on_its_way(vigil, selection)) {
		for (size_t i = 0; i < selection->count && !error; i++)
			error = await_inode(vigil, selection->inodes[i]);
		selection_finish(writeback, selection);
		error = selection_take(writeback, paths, count, selection) ?: error;
	}
	vigil->refusal = 0;
	for (size_t i = 0; i < selection->count && !error; i++)
		error = await_inode(vigil, selection->inodes[i]);
	for (size_t i = 0; i < count && !error; i++)
		error = await_directories(vigil, paths[i]);
	return error ? error : vigil->refusal;
}

static void report_unsent(const struct vigil *vigil, const struct selection *selection)
{
	const struct writeback_sync *request = vigil->request;
	struct writeback *writeback = vigil->writeback;
	int error = 0;

	for (size_t i = 0; i < selection->count && !error; i++)
		if (!has_arrived(vigil, selection->inodes[i]) &&
		    inode_is_reported(selection->inodes[i]))
			error = visit_inode(writeback, selection->inodes[i], request->unsent,
					    request->context);
}

int writeback_sync(struct writeback *writeback, const struct writeback_sync *request)
{
	struct selection selection;

	if (!writeback)
		return 0;
	assert_may_block();
	lock_acquire(&writeback->lock);
	struct vigil vigil = { writeback, request, .changes = writeback->changes };
	int error = await_paths(&vigil, request->paths, request->path_count, &selection);

	if (error && request->unsent)
		report_unsent(&vigil, &selection);
	selection_finish(writeback, &selection);
	lock_release(&writeback->lock);
	return error;
}

static int send_inode(struct writeback *writeback, struct writeback_inode *inode)
{
	struct vigil vigil = { writeback, .changes = writeback->changes };

	begin_urging(&vigil, inode_get(inode));

	int error = await_inode(&vigil, inode);

	inode_put(writeback, inode);
	return error ? error : vigil.refusal;
}

int writeback_send(struct writeback *writeback, uint64_t id)
{
	assert_may_block();
	lock_acquire(&writeback->lock);
	int error = spill_load_id(writeback, id);
	struct writeback_inode *inode = inode_find(writeback, id);

	if (inode)
		error = send_inode(writeback, inode);
	lock_release(&writeback->lock);
	return error;
}

/* Settling */

/* An inode that the overlay still has under the path's last name, on any side; or NULL. */
static struct writeback_inode *occupant_of(struct writeback *writeback, const char *path)
{
	struct walk walk = overlay_walk(writeback, path);
	const struct slot *slot = hiding_slot(writeback, &walk);

	if (!*walk.rest || walk.error)
		return walk.inode;
	return slot ? (slot->dentries[REMOTE] ?: slot->dentries[AIM])->inode : NULL;
}

/* A file is in the way until it has been handed over, and a directory until all below it has. */
static struct writeback_inode *obstacle_at(struct writeback *writeback, const char *path, bool deep)
{
	struct writeback_inode *inode = occupant_of(writeback, path);

	while (deep && inode && inode->directory && !directory_is_empty(inode->directory)) {
		if (list_empty(&inode->directory->slots) &&
		    spill_load_first(writeback, inode->directory) < 0)
			return inode;

		const struct slot *slot =
			list_first(&inode->directory->slots, struct slot, directory_link);

		inode = (slot->dentries[LOCAL] ?: slot->dentries[REMOTE] ?: slot->dentries[AIM])->inode;
	}
	return inode && inode->directory && !inode->since ? NULL : inode;
}

static int settle(struct writeback *writeback, const char *path, bool deep)
{
	struct vigil vigil = { writeback, .changes = writeback->changes };
	struct selection selection = { 0 };
	struct writeback_inode *inode;
	int error = overlay_walk(writeback, path).error;

	if (error)
		return error;
	error = deep && obstacle_at(writeback, path, deep)
			    ? await_paths(&vigil, &path, 1, &selection)
			    : await_directories(&vigil, path) ?: vigil.refusal;

	selection_finish(writeback, &selection);
	for (int64_t deadline = 0; !error && (inode = obstacle_at(writeback, path, deep));) {
		if (inode->since && !deadline) {
			error = send_inode(writeback, inode);
			deadline = clock_monotonic() + HANDOVER_PATIENCE;
			continue;
		}
		/* The file stays for its writer, and the change is about to move its ctime. */
		if (inode->kept && !deep && !inode->since) {
			inode->base.ctime = (struct timespec){ 0 };
			free(inode->found);
			inode->found = NULL;
			inode_touch(writeback, inode);
			return records_commit(writeback);
		}
		deadline = deadline ? deadline : clock_monotonic() + HANDOVER_PATIENCE;
		if (clock_monotonic() > deadline && inode->stage != SENDING)
			return -EBUSY;
		schedule_urge(writeback, inode);
		error = await_progress(&vigil);
	}
	return error;
}

int writeback_settle(struct writeback *writeback, const char *path, bool deep)
{
	if (!writeback)
		return 0;
	assert_may_block();
	return guarded(writeback, settle(writeback, path, deep));
}

bool writeback_is_settled(struct writeback *writeback, const char *path)
{
	return !writeback || guarded(writeback, !first_unsettled(writeback, path) &&
							!occupant_of(writeback, path));
}
