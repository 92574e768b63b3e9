/*
 * Keeping the bytes that a send has begun with. A client that changes them gets a new file, so the
 * send reads on in the old one, and an update that is interrupted is later recognised by that one.
 */
#include <larder/writeback/internal/state.h>

#include <fcntl.h>
#include <unistd.h>

/* A larger file is changed where it is, and inode->unsure says which bytes that concerns. */
#define MAX_COPIED (256 * MIB)

static void supersede(struct writeback *writeback, struct writeback_inode *inode, uint64_t file_id)
{
	struct superseded *old =
		(inode->flags & UPDATING) && !inode->superseded ? malloc(sizeof(*old)) : NULL;

	if (old) {
		*old = (struct superseded){ inode->file_id, inode->attributes.st_size,
					    inode->edits.cut };
		inode->superseded = old;
	} else {
		data_trash(writeback, inode->file_id, 0);
	}
	inode->file_id = file_id;
}

void freeze_empty(struct writeback *writeback, struct writeback_inode *inode)
{
	supersede(writeback, inode, writeback->next_id++);
	inode->flags &= ~(HAS_FILE | FILE_SYNCED);
}

/* The copy is durable, since the original may have been synced. Without the lock. */
static int copy_file(const struct writeback *writeback, uint64_t from_id, uint64_t to_id,
		     uint64_t size)
{
	int from = data_open(writeback, from_id, O_RDONLY);
	int to = from < 0 ? from : data_open(writeback, to_id, O_WRONLY | O_CREAT | O_EXCL);
	int error = MIN(to, 0) ?: seam_fault(SEAM_PENDING);

	for (ssize_t count; !error && size; size -= MAX(count, 0)) {
		count = errno_result(copy_file_range(from, NULL, to, NULL, size, 0));
		error = count ? (int)MIN(count, 0) : -EIO;
	}
	error = error ?: errno_result(fdatasync(to)) ?: errno_result(fsync(writeback->fd));
	if (from >= 0)
		close(from);
	if (to >= 0)
		close(to);
	if (error)
		data_remove(writeback, to_id);
	return error;
}

static bool is_needed(const struct writeback_inode *inode, uint64_t offset)
{
	uint64_t size = inode->attributes.st_size;

	return (inode->flags & UPDATING) && (inode->flags & HAS_FILE) && !inode->superseded &&
	       offset < size && size <= MAX_COPIED;
}

static void freeze(struct writeback *writeback, struct writeback_inode *inode)
{
	uint64_t from_id = inode->file_id, to_id = writeback->next_id++;
	uint64_t size = inode->attributes.st_size;

	if (released(writeback, copy_file(writeback, from_id, to_id, size)) < 0)
		return;
	supersede(writeback, inode, to_id);
	inode_touch(writeback, inode);
	records_sync(writeback);
}

/* Waits for the changes that are under way, and holds up new ones until resume_writes(). */
static void pause_writes(struct writeback *writeback, struct writeback_inode *inode)
{
	while (inode->paused)
		lock_wait(&writeback->progress, &writeback->lock);
	inode->paused = true;
	while (inode->writes)
		lock_wait(&writeback->progress, &writeback->lock);
}

static void resume_writes(struct writeback *writeback, struct writeback_inode *inode)
{
	inode->paused = false;
	pthread_cond_broadcast(&writeback->progress);
}

void freeze_await_writes(struct writeback *writeback, struct writeback_inode *inode)
{
	if (!inode->writes)
		return;
	pause_writes(writeback, inode);
	resume_writes(writeback, inode);
}

void freeze_enter(struct writeback *writeback, struct writeback_inode *inode, uint64_t offset)
{
	while (inode->paused)
		lock_wait(&writeback->progress, &writeback->lock);
	if (is_needed(inode, offset)) {
		pause_writes(writeback, inode);
		if (is_needed(inode, offset))
			freeze(writeback, inode);
		resume_writes(writeback, inode);
	}
	inode->writes++;
}

void freeze_leave(struct writeback *writeback, struct writeback_inode *inode)
{
	if (--inode->writes == 0 && inode->paused)
		pthread_cond_broadcast(&writeback->progress);
}
