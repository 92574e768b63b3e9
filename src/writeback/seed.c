/* Beginning to edit a file of the backing mount, from the bytes that the cache has of it. */
#include <larder/writeback/internal/state.h>

#include <fcntl.h>
#include <unistd.h>

static int copy_seed(const struct writeback_seed *seed, int fd, char *buffer)
{
	for (uint64_t offset = 0; offset < seed->size; offset += TRANSFER_PIECE) {
		ssize_t count = (ssize_t)MIN(TRANSFER_PIECE, seed->size - offset);

		if (seed->read(seed->context, buffer, count, offset) != count ||
		    seam_fault(SEAM_PENDING) || pwrite(fd, buffer, count, (off_t)offset) != count)
			return WRITEBACK_THROUGH;
	}
	/* Parts of these bytes may be sent, so a power cut must not turn them into zeros. */
	return seam_fault(SEAM_PENDING) || fdatasync(fd) != 0 ? WRITEBACK_THROUGH : 0;
}

int writeback_seed_store(struct writeback *writeback, struct writeback_seed *seed)
{
	lock_acquire(&writeback->lock);
	bool fits =
		seed->size <= writeback->max_pending / 2 && data_has_room(writeback, seed->size);

	seed->id = writeback->next_id++;
	lock_release(&writeback->lock);
	if (!seed->size)
		return 0;

	int fd = fits ? data_open(writeback, seed->id, O_WRONLY | O_CREAT | O_EXCL) : -ENOSPC;

	if (fd < 0)
		return WRITEBACK_THROUGH;

	char *buffer = malloc(MIN(TRANSFER_PIECE, seed->size));
	int error = buffer ? copy_seed(seed, fd, buffer) : WRITEBACK_THROUGH;

	free(buffer);
	close(fd);
	if (error)
		writeback_seed_drop(writeback, seed);
	return error;
}

void writeback_seed_drop(struct writeback *writeback, const struct writeback_seed *seed)
{
	if (seed->size)
		data_remove(writeback, seed->id);
}

static int edit(struct writeback *writeback, const struct writeback_name *name,
		const struct writeback_seed *seed, bool truncates, struct writeback_inode **result)
{
	struct writeback_inode *inode;
	int error = changes_begin(writeback, name, &inode);

	if (error)
		return error;
	assert(!(inode->flags & HELD));
	inode->flags |= seed->size ? HELD | HAS_FILE : HELD;
	inode->file_id = seed->id;
	inode->recovered = false;
	inode->attributes = *name->file;
	inode->attributes.st_ino = inode->id;
	identity_set(&inode->attributes, IDENTITY_PENDING);
	edits_reset(&inode->edits, inode->attributes.st_size);
	edits_reset(&inode->newer, inode->attributes.st_size);
	data_set_stored(writeback, inode, seed->size);
	writeback->files_made++;
	changes_note_user(inode);
	if (truncates)
		data_note_size(writeback, inode, seed->size);
	else
		inode_change(writeback, inode, 0);
	*name->file = inode->attributes;
	inode->users++;
	*result = inode_get(inode);
	return 0;
}

int writeback_edit(struct writeback *writeback, const struct writeback_name *name,
		   const struct writeback_seed *seed, bool truncates,
		   struct writeback_inode **inode)
{
	*inode = NULL;

	int error =
		guarded(writeback,
			changes_finish(writeback, edit(writeback, name, seed, truncates, inode)));

	if (!*inode)
		writeback_seed_drop(writeback, seed);
	return error;
}
