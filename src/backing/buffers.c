/*
 * Reusing the buffers of large reads. A new buffer is mapped afresh and costs a page fault for
 * every page, which is a large part of a read's time on a fast link.
 */
#include "private.h"

#include <stdlib.h>

char *buffers_take(struct backing *backing, size_t size)
{
	char *buffer = NULL;

	lock_acquire(&backing->lock);
	if (size == SPARE_BUFFER_SIZE && backing->spare_count)
		buffer = backing->spare_buffers[--backing->spare_count];
	lock_release(&backing->lock);
	return buffer ? buffer : aligned_alloc(BACKING_ALIGNMENT, size);
}

static bool keep(struct backing *backing, char *buffer)
{
	lock_acquire(&backing->lock);
	bool kept = backing->open_files && backing->spare_count < MAX_SPARE_BUFFERS;

	if (kept)
		backing->spare_buffers[backing->spare_count++] = buffer;
	lock_release(&backing->lock);
	return kept;
}

void backing_data_release(struct backing *backing, struct backing_data *data)
{
	if (!data->reusable || !keep(backing, data->bytes))
		free(data->bytes);
	*data = (struct backing_data){ 0 };
}

void buffers_note_open(struct backing *backing)
{
	lock_acquire(&backing->lock);
	backing->open_files++;
	lock_release(&backing->lock);
}

void buffers_note_close(struct backing *backing)
{
	lock_acquire(&backing->lock);
	assert(backing->open_files > 0);
	backing->open_files--;
	while (!backing->open_files && backing->spare_count)
		free(backing->spare_buffers[--backing->spare_count]);
	lock_release(&backing->lock);
}
