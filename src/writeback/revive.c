#include <larder/writeback/revive.h>

#include <fcntl.h>
#include <unistd.h>

#include <larder/writeback/internal/state.h>

uint64_t writeback_file_id(struct writeback *writeback, const struct writeback_inode *inode)
{
	return guarded(writeback, inode->file_id);
}

uint64_t writeback_held_at(struct writeback *writeback, const char *path)
{
	lock_acquire(&writeback->lock);
	struct walk walk = overlay_walk(writeback, path);
	uint64_t id = !*walk.rest && (walk.inode->flags & HELD) ? walk.inode->id : 0;

	lock_release(&writeback->lock);
	return id;
}

/* What a write that was never acknowledged has added to the file is cut off. */
static void adopt_file(struct writeback *writeback, struct writeback_inode *inode)
{
	int fd = data_open(writeback, inode->file_id, O_WRONLY);

	if (fd < 0)
		return;
	inode->flags |= HAS_FILE;
	(void)!ftruncate(fd, inode->attributes.st_size);
	close(fd);
	data_set_stored(writeback, inode, inode->attributes.st_blocks * 512);
}

static struct writeback_inode *revive(struct writeback *writeback, const struct stat *attributes,
				      uint64_t file_id)
{
	struct writeback_inode *inode = inode_find(writeback, attributes->st_ino);

	if (!inode && (inode = inode_new(writeback, attributes->st_ino, attributes))) {
		inode->flags = HELD | MADE;
		inode->file_id = file_id;
		writeback->next_id = MAX(writeback->next_id, MAX(inode->id, file_id) + 1);
		adopt_file(writeback, inode);
	}
	if (!inode)
		return NULL;
	inode->users++;
	return inode_get(inode);
}

struct writeback_inode *writeback_revive(struct writeback *writeback, const struct stat *attributes,
					 uint64_t file_id)
{
	return guarded(writeback, revive(writeback, attributes, file_id));
}

static int end_rewrites(struct writeback *writeback)
{
	struct writeback_inode *inode;
	bool ended = false;

	list_for_each(inode, &writeback->all, all_link) {
		if (!(inode->flags & REWRITING) || inode->writing)
			continue;
		inode->flags &= ~REWRITING;
		inode_touch(writeback, inode);
		ended = true;
	}
	return ended ? records_commit(writeback) : 0;
}

/* If the orphans cannot be removed now, they go when the mount ends. */
void writeback_end_revival(struct writeback *writeback)
{
	if (!writeback || writeback->access == WRITEBACK_READ)
		return;
	lock_acquire(&writeback->lock);
	assert(!writeback->spill.count);
	if (end_rewrites(writeback) == 0 && !writeback->journal.broken)
		(void)orphans_remove(writeback);
	lock_release(&writeback->lock);
}

static bool is_sending(const struct writeback *writeback)
{
	return writeback->senders.threads > writeback->senders.idle_threads;
}

bool writeback_freeze(struct writeback *writeback, int64_t deadline)
{
	if (!writeback)
		return true;
	lock_acquire(&writeback->lock);
	writeback->discarding++; /* `stopping` would also fail the clients that wait for a send */
	while (is_sending(writeback) && clock_monotonic() < deadline)
		lock_wait_until(&writeback->progress, &writeback->lock,
				clock_monotonic() + MILLISECOND);

	bool ended = !is_sending(writeback);

	lock_release(&writeback->lock);
	return ended;
}
