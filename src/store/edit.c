/* Repeats on a copy the writes, resizes and zeroing that the backing mount has accepted. */
#include "store.h"

#include "extents.h"
#include "verify.h"

struct edit {
	enum {
		EDIT_WRITE,   /* within one chunk */
		EDIT_DISCARD, /* a write that is not kept, so that its chunk becomes absent */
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

static bool holds_data(const struct copy *copy, uint64_t index)
{
	return map_chunk(&copy->map, index).checksum != CHUNK_ABSENT;
}

/* Decides whether a write is kept. Zeros that are written over zeros are only a change of size. */
static void classify_write(const struct copy *copy, struct edit *edit)
{
	uint64_t index = chunk_at(edit->start);
	uint64_t start = chunk_start(index);
	bool was_zeros = start >= edit->old_size || map_is_hole(&copy->map, index);
	bool covered =
		edit->start == start && edit->end >= start + chunk_length(index, edit->old_size);

	if (holds_data(copy, index))
		return;
	if (was_zeros && disk_is_all_zeros(edit->bytes, edit->end - edit->start))
		edit->kind = EDIT_RESIZE;
	else if (!(was_zeros || covered) || (copy->divided && !plan_is_storing(copy)))
		edit->kind = EDIT_DISCARD;
}

/* A run of chunks, from `first` up to `end`. It is empty unless `first` is the lower. */
struct run {
	uint64_t first, end;
};

/* The chunks that the edit turns into holes, or adds to the file as holes. */
static struct run new_holes(const struct edit *edit)
{
	if (edit->kind == EDIT_ZERO)
		return (struct run){ chunk_count(edit->start), edit->end == edit->old_size
								       ? chunk_count(edit->end)
								       : chunk_at(edit->end) };
	return (struct run){ chunk_count(edit->old_size), edit->kind == EDIT_RESIZE
								  ? chunk_count(edit->new_size)
								  : chunk_at(edit->start) };
}

/* A chunk that has been written to counts in full, since its zeros are not known. */
static uint64_t written_bytes(const struct copy *copy, const struct edit *edit)
{
	return store_blocks(copy->store, chunk_length(chunk_at(edit->start), edit->new_size));
}

static uint64_t growth_of(const struct copy *copy, const struct edit *edit)
{
	uint64_t before = map_chunk(&copy->map, chunk_at(edit->start)).bytes;

	return copy_space_for(copy,
			      edit->kind == EDIT_WRITE ? written_bytes(copy, edit) - before : 0);
}

/* `had_data` tells of the chunk of a discarded write. Needs no lock. */
static int apply_to_disk(const struct disk_file *file, const struct edit *edit, bool had_data)
{
	uint64_t index = chunk_at(edit->start);
	int error = 0;

	if (edit->kind == EDIT_WRITE)
		return disk_write(file, edit->bytes, edit->end - edit->start, edit->start);
	if (edit->kind == EDIT_ZERO)
		return disk_zero(file, edit->start, edit->end - edit->start);
	if (edit->kind == EDIT_DISCARD && had_data)
		error = disk_punch(file, chunk_start(index),
				   chunk_start(index + 1) - chunk_start(index));
	return error || edit->new_size == edit->old_size ? error
							 : disk_resize(file, edit->new_size);
}

static void clear_chunks(struct copy *copy, uint64_t first, uint64_t end)
{
	if (first >= end)
		return;
	extents_post_sizes(copy, first, end);
	map_clear(&copy->map, first, end);
}

/* Notes that a chunk's bytes or length have changed, if it holds data. */
static void mark_edited(struct copy *copy, uint64_t index)
{
	uint64_t most = store_blocks(copy->store, chunk_length(index, copy_size(copy)));
	struct chunk chunk = { CHUNK_EDITED, MIN(map_chunk(&copy->map, index).bytes, most) };

	if (holds_data(copy, index))
		(void)copy_set_data(copy, index, chunk);
}

static int apply_to_map(struct copy *copy, const struct edit *edit)
{
	uint64_t common = MIN(edit->old_size, edit->new_size);
	uint64_t index = chunk_at(edit->start);
	struct run holes = new_holes(edit);

	clear_chunks(copy, chunk_count(edit->new_size), chunk_count(edit->old_size));
	clear_chunks(copy, holes.first, holes.end);
	/* Holes that find no room in the map stay absent. */
	if (holes.first < holes.end)
		(void)map_add_holes(&copy->map, holes.first, holes.end);
	if (edit->new_size != edit->old_size)
		mark_edited(copy, chunk_at(common));
	if (edit->kind == EDIT_ZERO) {
		mark_edited(copy, index);
		mark_edited(copy, chunk_at(edit->end - 1));
	}
	if (edit->kind != EDIT_WRITE)
		return 0;
	return copy_set_data(copy, index,
			     (struct chunk){ CHUNK_EDITED, written_bytes(copy, edit) });
}

/* A divided copy that finds no room for a write goes without that chunk. */
static int reserve(struct copy *copy, struct edit *edit, uint64_t *reserved)
{
	*reserved = growth_of(copy, edit);

	int error = space_reserve(copy, *reserved);

	if (!error || !copy->divided || !copy->present)
		return error;
	copy_note_refusal(copy);
	edit->kind = edit->kind == EDIT_WRITE ? EDIT_DISCARD : edit->kind;
	*reserved = 0;
	return 0;
}

/* Releases the store lock meanwhile. If this returns false, the copy must be reset. */
static bool store_edit(struct copy *copy, struct edit *edit)
{
	struct store *store = copy->store;
	struct disk_file file = copy_file(copy);
	bool had_data = holds_data(copy, chunk_at(edit->start));
	uint64_t reserved;

	if (reserve(copy, edit, &reserved) < 0)
		return false;
	/* The kernel would read zeros in place of a write that is not kept. */
	if (edit->kind == EDIT_DISCARD && copy->exposed) {
		space_settle(store, reserved);
		store->space.used -= reserved;
		return false;
	}
	if (edit->kind == EDIT_DISCARD) {
		clear_chunks(copy, chunk_at(edit->start), chunk_at(edit->start) + 1);
		copy->punches += had_data;
	}

	lock_release(&store->lock);
	int error = apply_to_disk(&file, edit, had_data);
	lock_acquire(&store->lock);

	space_settle(store, reserved);
	if (!error && file.serial == copy->record.serial) {
		copy->record.version.size = edit->new_size;
		error = apply_to_map(copy, edit);
	}
	if (error && file.serial == copy->record.serial)
		store_warn(store, "writing", error);
	if (error || file.serial != copy->record.serial) {
		space_discard(store, &file, reserved);
		return false;
	}
	if (edit->new_size != edit->old_size)
		copy->length = edit->new_size;
	else if (edit->kind != EDIT_DISCARD)
		copy->length = MAX(copy->length, edit->end);
	copy->stored += reserved;
	extents_divide(copy);
	copy_account(copy, reserved);
	extents_report(copy, chunk_at(first_touched(edit)));
	extents_report(copy, chunk_at(edit->start));
	return true;
}

static bool may_keep_both_sizes(const struct copy *copy, const struct edit *edit)
{
	return edit->new_size && copy_may_keep(copy, edit->old_size) &&
	       copy_may_keep(copy, edit->new_size) &&
	       MAX(edit->old_size, edit->new_size) <= copy->store->space.max_file_size;
}

static void apply(struct copy *copy, struct edit *edit)
{
	struct run holes = new_holes(edit);
	bool adds = edit->kind == EDIT_WRITE || holes.first < holes.end;

	if (!may_keep_both_sizes(copy, edit)) {
		if (copy->present)
			copy_reset(copy);
	} else if ((copy->present || adds) && !store_edit(copy, edit)) {
		copy_reset(copy);
		copy->streamed = true;
	}
	copy->record.version.size = edit->new_size;
}

static void run_edit(struct copy *copy, struct edit *edit)
{
	assert_locked(&copy->io);
	assert_locked(&copy->store->lock);
	assert(copy->edits % 2 == 0);
	verify_for_edit(copy, edit->start);
	verify_for_edit(copy, edit->end);
	if (edit->end > copy_size(copy))
		verify_for_edit(copy, copy_size(copy));
	extents_await_punches(copy);
	edit->old_size = copy_size(copy);
	if (edit->kind == EDIT_ZERO) {
		edit->start = MIN(edit->start, edit->old_size);
		edit->end = MIN(edit->end, edit->old_size);
	}
	edit->new_size = edit->kind == EDIT_RESIZE ? edit->end : MAX(edit->end, edit->old_size);
	if (edit->start == edit->end && edit->new_size == edit->old_size)
		return;

	extents_begin_write(copy, chunk_at(first_touched(edit)), chunk_at(last_touched(edit)) + 1);
	extents_divide(copy);
	if (edit->kind == EDIT_WRITE)
		classify_write(copy, edit);
	copy->edits++;
	apply(copy, edit);
	fetch_cancel_range(copy, first_touched(edit), last_touched(edit) + 1);
	copy->edits++;
	extents_end_write(copy);
}

static void lock_copy(struct copy *copy)
{
	lock_acquire(&copy->io);
	lock_acquire(&copy->store->lock);
}

static void unlock_copy(struct copy *copy)
{
	lock_release(&copy->store->lock);
	lock_release(&copy->io);
}

void copy_write(struct copy *copy, const void *bytes, size_t count, uint64_t offset)
{
	lock_copy(copy);
	for (uint64_t start = offset, end; start < offset + count; start = end) {
		end = MIN(chunk_start(chunk_at(start) + 1), offset + count);
		run_edit(copy, &(struct edit){ EDIT_WRITE, start, end,
					       .bytes = (const char *)bytes + (start - offset) });
	}
	unlock_copy(copy);
}

void copy_resize(struct copy *copy, uint64_t size)
{
	lock_copy(copy);
	run_edit(copy, &(struct edit){ EDIT_RESIZE, .start = size, .end = size });
	unlock_copy(copy);
}

void copy_zero(struct copy *copy, uint64_t offset, uint64_t count)
{
	lock_copy(copy);
	run_edit(copy, &(struct edit){ EDIT_ZERO, .start = offset, .end = offset + count });
	unlock_copy(copy);
}
