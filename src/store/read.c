/* Answers a read. Each chunk comes from a fetch in progress, the disk, or else the source. */
#include "store.h"

#include <stdlib.h>
#include <string.h>

#include <larder/base/syscall.h>
#include <larder/base/wait.h>

#include "copy.h"
#include "plan.h"
#include "verify.h"

#define DISK_TRIES 8

/*
 * A part of a read. The serve_from_*() functions release the store lock while they fill a piece,
 * and return -EAGAIN if its bytes must come from somewhere else.
 */
struct piece {
	char *buffer;
	uint64_t offset;
	size_t count;
};

static bool has_all(const struct copy *copy, const struct piece *piece)
{
	for (uint64_t i = chunk_at(piece->offset); i <= chunk_at(piece->offset + piece->count - 1);
	     i++)
		if (!copy_has(copy, i))
			return false;
	return true;
}

static bool lies_in_hole(const struct copy *copy, const struct piece *piece)
{
	const struct meta_hole *hole = map_next_hole(&copy->map, chunk_at(piece->offset));

	return hole && chunk_start(hole->first) <= piece->offset &&
	       piece->offset + piece->count <= chunk_start(hole->end);
}

static ssize_t serve_zeros(struct copy *copy, const struct piece *piece)
{
	lock_release(&copy->store->lock);
	memset(piece->buffer, 0, piece->count);
	lock_acquire(&copy->store->lock);
	return (ssize_t)piece->count;
}

static ssize_t read_from_disk(struct copy *copy, const struct piece *piece)
{
	struct disk_file file = copy_file(copy);
	uint64_t edits = copy->edits;

	lock_release(&copy->store->lock);
	int64_t start = clock_monotonic();
	int error = disk_read(&file, piece->buffer, piece->count, piece->offset);
	int64_t time = clock_monotonic() - start;
	lock_acquire(&copy->store->lock);

	if (!error && piece->count >= CHUNK_MIN) {
		copy->store->disk_reads.bytes += piece->count;
		copy->store->disk_reads.time += time;
	}
	if (!error)
		return (ssize_t)piece->count;

	bool overtaken = file.serial != copy->record.serial || edits != copy->edits || edits % 2;

	if (!overtaken && !is_local_shortage(error))
		copy_note_damage(copy, "reading", error);
	return -EAGAIN;
}

/* What was read while the piece's own extent may have been punched out is read again. */
static ssize_t serve_from_disk(struct copy *copy, const struct piece *piece)
{
	if (!verify_for_read(copy, piece->offset, piece->count))
		return -EAGAIN;
	for (int try = 0; try < DISK_TRIES && has_all(copy, piece); try++) {
		uint64_t punches = copy->punches;

		if (lies_in_hole(copy, piece))
			return serve_zeros(copy, piece);

		ssize_t result = read_from_disk(copy, piece);

		if (punches == copy->punches)
			return result;
	}
	return -EAGAIN;
}

static ssize_t take_bytes(const struct backing_data *data, uint64_t skip, const struct piece *piece)
{
	size_t count = MIN(piece->count, data->count - MIN(skip, data->count));

	if (count)
		memcpy(piece->buffer, data->bytes + skip, count);
	return (ssize_t)count;
}

static ssize_t serve_from_source(struct copy *copy, const struct piece *piece)
{
	uint64_t skip = piece->offset % BACKING_ALIGNMENT;
	struct backing_data data = { 0 };

	lock_release(&copy->store->lock);
	ssize_t result =
		copy->source->read(copy->source, piece->offset - skip, skip + piece->count, &data);

	if (!result)
		result = take_bytes(&data, skip, piece);
	free(data.bytes);
	lock_acquire(&copy->store->lock);

	copy->store->fetched_bytes += backing_data_transferred(&data);
	if (result >= 0 && !copy->wanted_whole)
		copy->activity.failed = 0;
	return result;
}

static ssize_t take_fetched(struct fetch *fetch, const struct piece *piece)
{
	struct store *store = fetch->copy->store;
	uint64_t start = chunk_start(fetch->index) + fetch->skipped;
	uint64_t skip = piece->offset - start;

	if (fetch->cancelled)
		return -EAGAIN;
	if (fetch->error)
		return fetch->error;
	if (piece->offset < start || skip + piece->count > fetch->data.count)
		return -EAGAIN;

	lock_release(&store->lock);
	ssize_t count = take_bytes(&fetch->data, skip, piece);
	lock_acquire(&store->lock);

	/* Bytes that wait in RAM have done their job once all have been read. */
	fetch->served += count;
	if (fetch->served >= fetch->data.count && fetch->references <= 2)
		fetch_cancel(fetch);
	return count;
}

static ssize_t serve_from_fetch(struct copy *copy, struct fetch *fetch, const struct piece *piece)
{
	ssize_t result = 0;

	fetch->references++;
	while (fetch->state != FETCH_DONE && !fetch->cancelled && !result)
		result = wait_until(&copy->fetched, &copy->store->lock, FOREVER);
	if (!result)
		result = take_fetched(fetch, piece);
	fetch_put(fetch);
	return result;
}

/* `piece` lies within one chunk. */
static ssize_t serve_piece(struct copy *copy, const struct piece *piece)
{
	uint64_t index = chunk_at(piece->offset);
	struct fetch *fetch = copy_has(copy, index) ? NULL : fetch_find(copy, index);
	ssize_t result = fetch ? serve_from_fetch(copy, fetch, piece) : -EAGAIN;

	if (result == -EAGAIN && copy_has(copy, index))
		result = serve_from_disk(copy, piece);
	return result == -EAGAIN ? serve_from_source(copy, piece) : result;
}

/* Whether none of the piece is on disk or being fetched. */
static bool lacks_all(const struct copy *copy, const struct piece *piece)
{
	for (uint64_t i = chunk_at(piece->offset); i <= chunk_at(piece->offset + piece->count - 1);
	     i++)
		if (copy_has(copy, i) || fetch_find(copy, i))
			return false;
	return true;
}

static ssize_t serve_each_chunk(struct copy *copy, const struct piece *read)
{
	size_t done = 0;

	while (done < read->count) {
		struct piece piece = { read->buffer + done, read->offset + done,
				       read->count - done };

		piece.count =
			MIN(piece.count, chunk_start(chunk_at(piece.offset) + 1) - piece.offset);

		ssize_t count = serve_piece(copy, &piece);

		/* The kernel takes a short read for the end of the file, so an error must win. */
		if (count < 0)
			return count;
		done += count;
		if ((size_t)count < piece.count)
			break;
	}
	return (ssize_t)done;
}

static ssize_t read_locked(struct copy *copy, const struct piece *read)
{
	if (!copy_is_complete(copy)) {
		admission_note_read(copy, read->offset, read->count);
		plan_read(copy, read->offset, read->count);
	}
	if (lacks_all(copy, read))
		return serve_from_source(copy, read);
	if (!has_all(copy, read))
		return serve_each_chunk(copy, read);

	ssize_t result = serve_from_disk(copy, read);

	if (result != -EAGAIN)
		return result;
	plan_read(copy, read->offset, read->count);
	return serve_each_chunk(copy, read);
}

ssize_t copy_read(struct copy *copy, void *buffer, size_t count, uint64_t offset)
{
	assert_unlocked(LOCK_TREE);
	lock_acquire(&copy->store->lock);
	uint64_t size = copy_size(copy);
	struct piece read = { buffer, offset, MIN(count, size - MIN(offset, size)) };
	ssize_t result = read.count ? read_locked(copy, &read) : 0;
	lock_release(&copy->store->lock);

	return result;
}
