/* Deferring changes to a mode, an owner and times. */
#include <larder/writeback/internal/state.h>

static struct timespec time_to_set(struct timespec wanted, struct timespec now)
{
	return wanted.tv_nsec == UTIME_NOW ? now : wanted;
}

static bool lets_owner_write(mode_t mode)
{
	return (mode & (S_IWUSR | S_IXUSR)) == (S_IWUSR | S_IXUSR);
}

static void set_mode(struct writeback_inode *inode, mode_t mode)
{
	struct stat *attributes = &inode->attributes;

	if (inode->directory && inode_is_remote(inode) && !lets_owner_write(attributes->st_mode) &&
	    lets_owner_write(mode))
		inode->flags |= OPENING;
	attributes->st_mode = (attributes->st_mode & S_IFMT) | (mode & ALLPERMS);
}

static void set(struct writeback *writeback, struct writeback_inode *inode,
		const struct stat *values, unsigned which)
{
	struct stat *attributes = &inode->attributes;
	struct timespec now = changes_now();

	assert(!(which & BACKING_SET_SIZE));
	/* tar and cp -p set the owner that a file has anyway, which a server may refuse. */
	if (values->st_uid == attributes->st_uid)
		which &= ~BACKING_SET_UID;
	if (values->st_gid == attributes->st_gid)
		which &= ~BACKING_SET_GID;
	if (which & BACKING_SET_MODE)
		set_mode(inode, values->st_mode);
	if (which & BACKING_SET_UID)
		attributes->st_uid = values->st_uid;
	if (which & BACKING_SET_GID)
		attributes->st_gid = values->st_gid;
	if (which & BACKING_SET_ATIME)
		attributes->st_atim = changes_round(writeback, time_to_set(values->st_atim, now));
	if (which & BACKING_SET_MTIME)
		attributes->st_mtim = changes_round(writeback, time_to_set(values->st_mtim, now));
	/* A new owner clears the set-id bits on the backing mount, so the mode follows it. */
	if ((which & DIRTY_OWNER) && (attributes->st_mode & (S_ISUID | S_ISGID)))
		which |= BACKING_SET_MODE;
	if (inode->directory || (inode->flags & HELD))
		attributes->st_ctim = now;
	inode->chosen |= which;
	/* Anyone who may write a file may touch it, so a refusal of the exact time is no failure.
	 */
	if ((which & BACKING_SET_MTIME) && values->st_mtim.tv_nsec == UTIME_NOW)
		inode->chosen &= ~DIRTY_TIMES;
	if (!inode->user)
		changes_note_user(inode);
	inode_change(writeback, inode, which);
}

static int set_by_name(struct writeback *writeback, const struct writeback_name *name,
		       const struct stat *values, unsigned which)
{
	struct writeback_inode *inode;
	int error = changes_begin(writeback, name, &inode);

	if (error)
		return error;
	/* The mtime is a part of the version by which the tree checks what it fetches. */
	if ((which & BACKING_SET_MTIME) && !inode->directory && !(inode->flags & HELD))
		return WRITEBACK_THROUGH;
	if (!inode_is_shown(inode))
		inode->attributes = *name->file;
	set(writeback, inode, values, which);
	*name->file = inode->attributes;
	return 0;
}

int writeback_setattr(struct writeback *writeback, const struct writeback_name *name,
		      const struct stat *values, unsigned which)
{
	return guarded(writeback,
		       changes_finish(writeback, set_by_name(writeback, name, values, which)));
}

int writeback_set_attributes(struct writeback *writeback, struct writeback_inode *inode,
			     const struct stat *values, unsigned which)
{
	lock_acquire(&writeback->lock);
	int error = records_prepare(writeback, true);

	if (!error)
		set(writeback, inode, values, which);
	error = changes_finish(writeback, error);
	lock_release(&writeback->lock);
	return error;
}

void writeback_touch_directory(struct writeback *writeback, const char *path)
{
	lock_acquire(&writeback->lock);
	struct walk walk = overlay_walk(writeback, path);
	struct stat *attributes = &walk.inode->attributes;

	if (!*walk.rest && walk.inode->directory && inode_is_shown(walk.inode)) {
		attributes->st_ctim = changes_now();
		attributes->st_mtim = changes_round(writeback, attributes->st_ctim);
		inode_change(writeback, walk.inode, walk.inode->dirty & BACKING_SET_MTIME);
		records_commit(writeback);
	}
	lock_release(&writeback->lock);
}

void writeback_attributes(struct writeback *writeback, struct writeback_inode *inode,
			  struct stat *attributes)
{
	*attributes = guarded(writeback, inode->attributes);
}
