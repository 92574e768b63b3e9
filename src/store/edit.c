/* Repeats on a copy the writes, resizes and zeroing that the backing mount has accepted. */
#include "store.h"

#include "copy.h"

/* A gap up to this size is kept as zeros; a larger one takes no space until it is read. */
#define MAX_KEPT_GAP (64 * MIB)

struct edit {
	enum {
		EDIT_WRITE,
		EDIT_RESIZE,
		EDIT_ZERO
	} kind;
	uint64_t start, end; /* what is written or zeroed; empty, at the new size, for a resize */
	const char *bytes;
	uint64_t old_size, new_size;
};

/* The offset of the first byte that the edit changes, adds or cuts off. */
static uint64_t first_touched(const struct edit *edit)
{
	return MIN(edit->start, edit->old_size);
}

/* The offset of the last byte that the edit changes, adds or cuts off. */
static uint64_t last_touched(const struct edit *edit)
{
	return (edit->new_size < edit->old_size ? edit->old_size : edit->end) - 1;
}

/* Whether all of a chunk is known once the edit is done. */
static bool is_known_after(const struct copy *copy, const struct edit *edit, uint64_t index)
{
	uint64_t start = chunk_start(index);
	uint64_t old_end = start + chunk_length(index, edit->old_size);

	if (start >= edit->new_size)
		return false;
	if (copy_has(copy, index))
		return true;
	if (start < edit->old_size)
		return edit->kind == EDIT_WRITE && edit->start <= start && edit->end >= old_end;
	return edit->start - first_touched(edit) <= MAX_KEPT_GAP ||
	       (edit->kind == EDIT_WRITE && chunk_start(index + 1) > edit->start);
}

static uint64_t bytes_after(const struct copy *copy, const struct edit *edit)
{
	const struct store *store = copy->store;
	uint64_t bytes = copy->record.bytes;

	for (uint64_t i = chunk_at(first_touched(edit)); i <= chunk_at(last_touched(edit)); i++) {
		if (copy_has(copy, i))
			bytes -= store_blocks(store, chunk_length(i, edit->old_size));
		if (is_known_after(copy, edit, i))
			bytes += store_blocks(store, chunk_length(i, edit->new_size));
	}
	return bytes;
}

/*
 * Trims a write to the chunks that will be present. Only its first and last chunk can stay absent,
 * and bytes written to those would take space that nobody accounts for.
 */
static struct edit narrow_write(const struct copy *copy, const struct edit *edit)
{
	uint64_t first = chunk_at(edit->start);
	uint64_t last = chunk_at(edit->end - 1);
	struct edit narrow = *edit;

	if (!is_known_after(copy, edit, first))
		narrow.start = MIN(chunk_start(first + 1), edit->end);
	if (!is_known_after(copy, edit, last))
		narrow.end = MAX(chunk_start(last), narrow.start);
	narrow.bytes += narrow.start - edit->start;
	return narrow;
}

static int apply_to_disk(const struct disk_file *file, const struct edit *edit)
{
	if (edit->kind == EDIT_RESIZE)
		return disk_resize(file, edit->new_size);
	if (edit->start == edit->end)
		return 0;
	if (edit->kind == EDIT_ZERO)
		return disk_zero(file, edit->start, edit->end - edit->start);
	return disk_write(file, edit->bytes, edit->end - edit->start, edit->start);
}

static void apply_to_record(struct copy *copy, const struct edit *edit, uint64_t bytes)
{
	copy->record.version.size = edit->new_size;
	copy->extent = MIN(copy->extent, edit->new_size);
	for (uint64_t i = chunk_at(first_touched(edit)); i <= chunk_at(last_touched(edit)); i++)
		copy_set_chunk(copy, i,
			       is_known_after(copy, edit, i) ? CHUNK_EDITED : CHUNK_ABSENT);
	copy->record.chunk_count = MIN(copy->record.chunk_count, chunk_count(edit->new_size));
	copy->store->space.used -= copy->record.bytes - MIN(bytes, copy->record.bytes);
	copy_set_bytes(copy, bytes);
}

/* Releases the store lock meanwhile. If this returns false, the copy must be reset. */
static bool store_edit(struct copy *copy, const struct edit *edit, uint64_t bytes)
{
	struct store *store = copy->store;
	struct edit on_disk = edit->kind == EDIT_WRITE ? narrow_write(copy, edit) : *edit;
	struct disk_file file = copy_file(copy);
	uint64_t growth = bytes - MIN(bytes, copy->record.bytes);

	if (copy_grow_record(copy, chunk_at(last_touched(edit)) + 1) < 0 ||
	    space_reserve(copy, growth) < 0)
		return false;

	lock_release(&store->lock);
	int error = apply_to_disk(&file, &on_disk);
	lock_acquire(&store->lock);

	space_settle(store, growth);
	if (error && file.serial == copy->record.serial)
		store_warn(store, "writing", error);
	if (error || file.serial != copy->record.serial) {
		space_discard(store, &file, growth);
		return false;
	}
	apply_to_record(copy, edit, bytes);
	return true;
}

static void apply(struct copy *copy, const struct edit *edit)
{
	assert_locked(&copy->io);
	assert_locked(&copy->store->lock);
	assert(copy->edits % 2 == 0);
	if (edit->start == edit->end && edit->new_size == edit->old_size)
		return;

	bool keep = copy_may_keep(copy, edit->new_size) && copy_may_keep(copy, edit->old_size);
	uint64_t bytes = keep ? bytes_after(copy, edit) : 0;

	copy->edits++;
	if (bytes && !store_edit(copy, edit, bytes)) {
		copy_reset(copy);
		copy->streamed = true;
	} else if (!bytes && copy->present) {
		copy_reset(copy);
	}
	copy->record.version.size = edit->new_size;
	fetch_cancel_range(copy, first_touched(edit), last_touched(edit) + 1);
	copy->edits++;
}

static void run_edit(struct copy *copy, struct edit *edit)
{
	lock_acquire(&copy->io);
	lock_acquire(&copy->store->lock);
	edit->old_size = copy_size(copy);
	if (edit->kind == EDIT_ZERO) {
		edit->start = MIN(edit->start, edit->old_size);
		edit->end = MIN(edit->end, edit->old_size);
	}
	edit->new_size = edit->kind == EDIT_RESIZE ? edit->end : MAX(edit->end, edit->old_size);
	apply(copy, edit);
	lock_release(&copy->store->lock);
	lock_release(&copy->io);
}

void copy_write(struct copy *copy, const void *bytes, size_t count, uint64_t offset)
{
	struct edit edit = { EDIT_WRITE, .start = offset, .end = offset + count, .bytes = bytes };

	if (count)
		run_edit(copy, &edit);
}

void copy_resize(struct copy *copy, uint64_t size)
{
	run_edit(copy, &(struct edit){ EDIT_RESIZE, .start = size, .end = size });
}

void copy_zero(struct copy *copy, uint64_t offset, uint64_t count)
{
	run_edit(copy, &(struct edit){ EDIT_ZERO, .start = offset, .end = offset + count });
}
