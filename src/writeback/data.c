/*
 * The files in pending/ that have the unsent bytes. A file is never shorter than the journal says,
 * unless a power cut has lost bytes: it grows before its record does, and shrinks after it.
 */
#include <larder/writeback/internal/state.h>

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include <larder/base/wait.h>

#define TRASH_DELAY (100 * MILLISECOND)

struct trash {
	struct list link;
	uint64_t file_id, stored;
};

void data_name(char name[FILE_NAME_SIZE], uint64_t file_id)
{
	snprintf(name, FILE_NAME_SIZE, "%016" PRIx64, file_id);
}

int data_open(const struct writeback *writeback, uint64_t file_id, int flags)
{
	char name[FILE_NAME_SIZE];

	data_name(name, file_id);
	return errno_result(openat(writeback->fd, name, flags | O_NOFOLLOW | O_CLOEXEC, 0600));
}

int data_read(int fd, char *buffer, size_t count, uint64_t offset)
{
	size_t done = 0;

	for (ssize_t got = 1; fd >= 0 && got && done < count; done += got) {
		got = errno_result(pread(fd, buffer + done, count - done, (off_t)(offset + done)));
		if (got < 0)
			return (int)got;
	}
	memset(buffer + done, 0, count - done);
	return 0;
}

static int sync_file(const struct writeback *writeback, uint64_t file_id)
{
	int fd = seam_fault(SEAM_PENDING) ?: data_open(writeback, file_id, O_WRONLY);

	if (fd < 0)
		return fd;

	int error = errno_result(fdatasync(fd));

	close(fd);
	return error;
}

static int sync_directory(struct writeback *writeback)
{
	uint64_t made = writeback->files_made;

	if (writeback->files_durable == made)
		return 0;

	int error =
		released(writeback, seam_fault(SEAM_PENDING) ?: errno_result(fsync(writeback->fd)));

	if (!error)
		writeback->files_durable = MAX(writeback->files_durable, made);
	return error;
}

int data_sync(struct writeback *writeback, struct writeback_inode *inode)
{
	uint64_t file_id = inode->file_id;

	if (!(inode->flags & HAS_FILE))
		return 0;

	int error = released(writeback, sync_file(writeback, file_id));

	inode->sync_failed |= error == -EIO || error == -ENOSPC || error == -EDQUOT;
	return error ? error : sync_directory(writeback);
}

/* The trash */

void data_trash(struct writeback *writeback, uint64_t file_id, uint64_t stored)
{
	/* A file that is not noted here is found by the next mount. */
	struct trash *trash = writeback->running ? malloc(sizeof(*trash)) : NULL;

	if (!trash) {
		writeback->stored -= stored;
		return;
	}
	*trash = (struct trash){ .file_id = file_id, .stored = stored };
	list_append(&writeback->trash, &trash->link);
	schedule_wake_timer(writeback, clock_monotonic() + (writeback->pressed ? 0 : TRASH_DELAY));
}

int data_remove(const struct writeback *writeback, uint64_t file_id)
{
	char name[FILE_NAME_SIZE];

	data_name(name, file_id);
	return seam_fault(SEAM_PENDING) ?: errno_result(unlinkat(writeback->fd, name, 0));
}

void data_empty_trash(struct writeback *writeback)
{
	struct trash *trash;
	struct trash *next;
	struct list batch;

	if (list_empty(&writeback->trash))
		return;
	list_prepend(&writeback->trash, &batch);
	list_remove(&writeback->trash);
	writeback->emptying = true;

	bool durable = records_sync(writeback) == 0;

	list_for_each_safe(trash, next, &batch, link) {
		if (durable)
			released(writeback, data_remove(writeback, trash->file_id));
		writeback->stored -= trash->stored;
		free(trash);
	}
	writeback->emptying = false;
	pthread_cond_broadcast(&writeback->progress);
}

/* Users */

static struct writeback_inode *attach(struct writeback *writeback, uint64_t id)
{
	struct writeback_inode *inode =
		spill_load_id(writeback, id) < 0 ? NULL : inode_find(writeback, id);

	if (!inode || !(inode->flags & HELD) || !inode_dentry(inode, LOCAL))
		return NULL;
	inode->users++;
	return inode_get(inode);
}

struct writeback_inode *writeback_attach(struct writeback *writeback, uint64_t id)
{
	return guarded(writeback, attach(writeback, id));
}

static void end_rewriting(struct writeback *writeback, struct writeback_inode *inode)
{
	if (!(inode->flags & REWRITING))
		return;
	inode->flags &= ~REWRITING;
	inode_touch(writeback, inode);
	records_commit(writeback);
}

void writeback_detach(struct writeback *writeback, struct writeback_inode *inode)
{
	if (!inode)
		return;
	lock_acquire(&writeback->lock);
	assert(inode->users);
	if (inode->users == 1)
		end_rewriting(writeback, inode);
	if (--inode->users == 0 && !inode_dentry(inode, LOCAL)) {
		inode_touch(writeback, inode);
		records_commit(writeback);
	}
	inode_put(writeback, inode);
	lock_release(&writeback->lock);
}

void writeback_set_writing(struct writeback *writeback, struct writeback_inode *inode, bool open)
{
	lock_acquire(&writeback->lock);
	if (inode->writing && !open)
		end_rewriting(writeback, inode);
	inode->writing = open;
	inode->kept &= open;
	if (!open && inode->stage == WRITING)
		schedule_note_change(writeback, inode);
	lock_release(&writeback->lock);
}

/* Changing bytes */

void data_set_stored(struct writeback *writeback, struct writeback_inode *inode, uint64_t stored)
{
	stored = MIN(stored, (uint64_t)inode->attributes.st_size);
	writeback->stored += stored - inode->stored;
	inode->stored = stored;
	inode->attributes.st_blocks = (blkcnt_t)(round_up(stored, 4 * KIB) / 512);
}

static void note_edit(struct writeback *writeback, struct writeback_inode *inode)
{
	inode->attributes.st_ctim = changes_now();
	inode->attributes.st_mtim = changes_round(writeback, inode->attributes.st_ctim);
	inode->chosen &= ~BACKING_SET_MTIME;
	inode_change(writeback, inode, DIRTY_BYTES | BACKING_SET_MTIME);
}

/* Whether an update that may have been interrupted is known by the inode's present file. */
static bool is_read_by_update(const struct writeback_inode *inode)
{
	return (inode->flags & UPDATING) && !inode->superseded;
}

void data_note_size(struct writeback *writeback, struct writeback_inode *inode, uint64_t size)
{
	if (is_read_by_update(inode) && size < (uint64_t)inode->attributes.st_size)
		inode->unsure.cut = MIN(size, inode->unsure.cut ? inode->unsure.cut : size);
	inode->attributes.st_size = (off_t)size;
	edits_truncate(&inode->edits, size);
	edits_truncate(&inode->newer, size);
	data_set_stored(writeback, inode, inode->stored);
	if (!size)
		inode->flags &= ~FSYNCED;
	if (!size && inode_is_remote(inode) && writeback->knows_boot)
		inode->flags |= REWRITING;
	note_edit(writeback, inode);
}

/* Without memory for one more range, the whole file counts as written. */
static void add_range(struct edits *edits, uint64_t start, uint64_t end)
{
	if (edits_reserve(edits) == 0)
		edits_add(edits, start, end);
	else
		edits_reset(edits, 0);
}

static int note_range(struct writeback *writeback, struct writeback_inode *inode, uint64_t start,
		      uint64_t end)
{
	inode->attributes.st_size = MAX(inode->attributes.st_size, (off_t)end);
	add_range(&inode->edits, start, end);
	if (inode->stage == SENDING)
		add_range(&inode->newer, start, end);
	note_edit(writeback, inode);
	return records_commit(writeback);
}

/*
 * Notes a range before it is overwritten, if the backing mount may have the old bytes. Otherwise a
 * kill could leave new bytes that show here and are never sent.
 */
static void announce(struct writeback *writeback, struct writeback_inode *inode, uint64_t start,
		     uint64_t end)
{
	end = MIN(end, (uint64_t)inode->attributes.st_size);
	if (start < end && is_read_by_update(inode) && edits_reserve(&inode->unsure) == 0)
		edits_add(&inode->unsure, start, end);
	if (start < end && (inode_is_remote(inode) || inode_dentry(inode, AIM)))
		note_range(writeback, inode, start, end);
}

/* Opens the inode's file for a change, and makes the file if need be. Waits. */
static int open_for_change(struct writeback *writeback, struct writeback_inode *inode)
{
	uint64_t file_id = inode->file_id;
	int flags = inode->flags & HAS_FILE ? O_WRONLY : O_WRONLY | O_CREAT;
	int fd = records_prepare(writeback, true)
			 ?: released(writeback, seam_fault(SEAM_PENDING)
							?: data_open(writeback, file_id, flags));

	if (fd >= 0 && !(inode->flags & HAS_FILE)) {
		inode->flags |= HAS_FILE;
		writeback->files_made++;
	}
	return fd == -EDQUOT ? -ENOSPC : fd;
}

bool data_has_room(const struct writeback *writeback, uint64_t count)
{
	return writeback->stored + count <= writeback->max_pending;
}

/* Whether stored bytes will go without anyone's help. Those that are sent may stay while in use. */
static bool is_making_room(struct writeback *writeback)
{
	if (!list_empty(&writeback->trash) || writeback->emptying)
		return true;

	bool can_load = writeback->spill.count && !writeback->spill.error;

	return writeback->running && !writeback->stopping && !backing_is_down(writeback->backing) &&
	       (writeback->active || can_load || !list_empty(&writeback->resting) ||
		!list_empty(&writeback->writing));
}

/*
 * Bytes that have been sent, or never will be, do not hold up a writer for good. In an object
 * store each send makes the whole object anew, so a file that cannot go through outgrows the limit
 * instead.
 */
static bool may_write(struct writeback *writeback, const struct writeback_inode *inode,
		      uint64_t count)
{
	uint64_t unsent = writeback->stats.pending_bytes;

	if (data_has_room(writeback, count) || !writeback->stored ||
	    (inode->kept && writeback->renames_copy))
		return true;
	return (inode->kept || !is_making_room(writeback)) &&
	       (!unsent || unsent + count <= writeback->max_pending);
}

static ssize_t write_once(int fd, const void *bytes, size_t count, uint64_t offset)
{
	ssize_t written =
		seam_fault(SEAM_PENDING) ?: errno_result(pwrite(fd, bytes, count, (off_t)offset));

	close(fd);
	return written == -EDQUOT ? -ENOSPC : written;
}

static ssize_t write_bytes(struct writeback *writeback, struct writeback_inode *inode,
			   const void *bytes, size_t count, uint64_t offset)
{
	uint64_t size = inode->attributes.st_size;
	uint64_t growth = MIN(count, MAX(size, offset + count) - inode->stored);
	int fd = !growth || may_write(writeback, inode, growth) ? open_for_change(writeback, inode)
								: -ENOSPC;

	if (fd < 0)
		return fd;
	announce(writeback, inode, offset, offset + count);

	ssize_t written = released(writeback, write_once(fd, bytes, count, offset));

	if (written <= 0)
		return written;
	inode->attributes.st_size = MAX(inode->attributes.st_size, (off_t)offset + written);
	data_set_stored(writeback, inode, inode->stored + written);
	return note_range(writeback, inode, offset, offset + written) ?: written;
}

ssize_t writeback_write(struct writeback *writeback, struct writeback_inode *inode,
			const void *bytes, size_t count, uint64_t offset)
{
	lock_acquire(&writeback->lock);
	freeze_enter(writeback, inode, offset);
	ssize_t result = write_bytes(writeback, inode, bytes, count, offset);
	freeze_leave(writeback, inode);
	lock_release(&writeback->lock);
	return result;
}

static int truncate_once(int fd, uint64_t size)
{
	return seam_fault(SEAM_PENDING) ?: errno_result(ftruncate(fd, (off_t)size));
}

static int empty(struct writeback *writeback, struct writeback_inode *inode)
{
	int error = records_prepare(writeback, true);

	if (error)
		return error;
	if (inode->flags & HAS_FILE)
		freeze_empty(writeback, inode);
	data_note_size(writeback, inode, 0);
	return records_commit(writeback);
}

static int resize(struct writeback *writeback, struct writeback_inode *inode, uint64_t size)
{
	if (!size &&
	    (!(inode->flags & HAS_FILE) || (inode->flags & UPDATING) || inode->stage == SENDING))
		return empty(writeback, inode);

	int fd = open_for_change(writeback, inode);

	if (fd < 0)
		return fd;

	bool grows = size > (uint64_t)inode->attributes.st_size;
	int error = grows ? released(writeback, truncate_once(fd, size)) : 0;

	if (!error) {
		data_note_size(writeback, inode, size);
		error = records_commit(writeback);
		if (!grows)
			error = released(writeback, truncate_once(fd, size)) ?: error;
	}
	close(fd);
	return error;
}

int writeback_resize(struct writeback *writeback, struct writeback_inode *inode, uint64_t size)
{
	lock_acquire(&writeback->lock);
	freeze_enter(writeback, inode, size ? size : UINT64_MAX);
	int error = resize(writeback, inode, size);
	freeze_leave(writeback, inode);
	lock_release(&writeback->lock);
	return error;
}

static int zero(struct writeback *writeback, struct writeback_inode *inode, uint64_t start,
		uint64_t end)
{
	const int mode = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
	int fd = open_for_change(writeback, inode);

	if (fd < 0)
		return fd;
	announce(writeback, inode, start, end);

	int error = released(writeback,
			     errno_result(fallocate(fd, mode, (off_t)start, (off_t)(end - start))));

	close(fd);
	return error ? error : note_range(writeback, inode, start, end);
}

int writeback_zero(struct writeback *writeback, struct writeback_inode *inode, uint64_t offset,
		   uint64_t count)
{
	lock_acquire(&writeback->lock);
	uint64_t end = MIN(offset + count, (uint64_t)inode->attributes.st_size);

	freeze_enter(writeback, inode, offset);
	int error = offset < end ? zero(writeback, inode, offset, end) : 0;
	freeze_leave(writeback, inode);
	lock_release(&writeback->lock);
	return error;
}

ssize_t writeback_read(struct writeback *writeback, struct writeback_inode *inode, void *buffer,
		       size_t count, uint64_t offset)
{
	uint64_t size, file_id;
	int fd;

	/* The file can be superseded and deleted before it is opened. */
	do {
		lock_acquire(&writeback->lock);
		size = inode->attributes.st_size;
		file_id = inode->file_id;
		lock_release(&writeback->lock);
		if (offset >= size)
			return 0;
		fd = data_open(writeback, file_id, O_RDONLY);
	} while (fd == -ENOENT && guarded(writeback, inode->file_id) != file_id);
	count = MIN(count, size - offset);
	if (fd < 0)
		return fd == -ENOENT ? -EIO : fd;

	int error = data_read(fd, buffer, count, offset);

	close(fd);
	return error ? error : (ssize_t)count;
}

/* Room */

static bool is_named(const struct writeback *writeback, uint64_t id)
{
	const struct writeback_inode *inode = inode_find(writeback, id);

	return inode && inode_dentry(inode, LOCAL);
}

static int await_room(struct writeback *writeback, uint64_t id, uint64_t count)
{
	/* Below the limit it is the disk that is full, and any bytes that go may help. */
	uint64_t goal = data_has_room(writeback, count)
				? writeback->stored - MIN(writeback->stored, MAX(count, 1))
				: writeback->max_pending - MIN(writeback->max_pending, count);
	uint64_t steps = writeback->stats.sent_steps, stored = writeback->stored;
	bool was_named = is_named(writeback, id);
	int error = 0;

	schedule_wake_timer(writeback, 0);
	while (error != -EINTR && is_making_room(writeback) &&
	       (writeback->stored > goal || !goal) && was_named == is_named(writeback, id))
		error = wait_until(&writeback->progress, &writeback->lock,
				   clock_monotonic() + SECOND);
	if (error == -EINTR)
		return error;
	return writeback->stored < stored || writeback->stats.sent_steps != steps ? 0 : -ENOSPC;
}

int writeback_await_room(struct writeback *writeback, uint64_t id, uint64_t count)
{
	assert_may_block();
	lock_acquire(&writeback->lock);
	writeback->pressed++;
	int error = await_room(writeback, id, count);
	writeback->pressed--;
	lock_release(&writeback->lock);
	return error;
}

static bool is_shared(const struct writeback *writeback, struct writeback_inode *inode)
{
	return inode_is_remote(inode) && !(inode->flags & MADE) && !inode->kept &&
	       !writeback->writes_whole_files && schedule_last_blocker(inode)->stage != REFUSED;
}

bool writeback_is_shared(struct writeback *writeback, struct writeback_inode *inode)
{
	return guarded(writeback, is_shared(writeback, inode));
}

/* Syncing */

static int fsync_inode(struct writeback *writeback, struct writeback_inode *inode)
{
	uint64_t file_id = inode->flags & HAS_FILE ? inode->file_id : 0;
	int error = data_sync(writeback, inode) ?: inode->sync_failed ? -EIO : 0;

	inode->sync_failed = false;
	if (error || !inode->listed)
		return error;
	inode->flags |= file_id == inode->file_id ? FSYNCED | FILE_SYNCED : FSYNCED;
	inode->flags &= ~REWRITING;
	inode_change(writeback, inode, DIRTY_SYNC);
	return 0;
}

int writeback_fsync(struct writeback *writeback, struct writeback_inode *inode)
{
	assert_may_block();
	lock_acquire(&writeback->lock);
	if (!inode)
		writeback->fsynced_changes = writeback->changes;

	int error = (inode ? fsync_inode(writeback, inode) : 0) ?: records_sync(writeback);

	lock_release(&writeback->lock);
	return error;
}

int writeback_fsync_successor(struct writeback *writeback, uint64_t old_id, uint64_t new_id)
{
	assert_may_block();
	lock_acquire(&writeback->lock);
	int error = spill_load_id(writeback, old_id) ?: spill_load_id(writeback, new_id);
	const struct writeback_inode *old = inode_find(writeback, old_id);
	struct writeback_inode *inode = inode_find(writeback, new_id);

	if (old && inode && (old->flags & FSYNCED)) {
		error = changes_finish(writeback, fsync_inode(writeback, inode_get(inode)));
		inode_put(writeback, inode);
	}
	lock_release(&writeback->lock);
	return error;
}

bool writeback_fsync_sends(struct writeback *writeback)
{
	return writeback->access != WRITEBACK_CREATE ||
	       guarded(writeback, writeback->config.fsync) == CONFIG_FSYNC_BACKING;
}
