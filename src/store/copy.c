/* Opens and closes copies, and keeps the record of which chunks each one has. */
#include "copy.h"

#include <stdlib.h>

#include <larder/base/syscall.h>
#include <larder/base/wait.h>

#include "extents.h"
#include "plan.h"
#include "store.h"
#include "verify.h"

/* For how long after a fetch an open waits to hear that the file did not change meanwhile. */
#define CONFIRMATION_WAIT (500 * MILLISECOND)

#define REFUSAL_MEMORY SECOND
/* In less, one extent would crowd out all else, so only files that fit are kept. */
#define MIN_ROOM_FOR_EXTENTS (2 * EXTENT_SIZE)

struct disk_file copy_file(const struct copy *copy)
{
	const struct cachedir *dir = copy->store->dir;

	assert_locked(&copy->store->lock);
	return (struct disk_file){ .directory = dir ? dir->fd : -1,
				   .id = copy->id,
				   .serial = copy->record.serial,
				   .length = copy->length };
}

uint64_t copy_limit(const struct copy *copy)
{
	const struct store *store = copy->store;

	assert_locked(&store->lock);
	if (!store->partitions.count || store_is_pinned(store, copy->id))
		return store->space.capacity;
	return partition_max_size(&store->config.partitions, copy->record.partition,
				  store->space.capacity);
}

bool copy_may_keep(const struct copy *copy, uint64_t size)
{
	const struct store *store = copy->store;
	uint64_t least = copy->id < EXTENT_FILES_END ? MIN(size, MIN_ROOM_FOR_EXTENTS) : size;

	return store->dir && !copy->streamed && size <= store->config.cache.max_file_size &&
	       store_blocks(store, least) <= copy_limit(copy);
}

/* Only the first chunks and the last one are shorter than CHUNK_MAX. */
uint64_t copy_known_bytes(const struct copy *copy)
{
	uint64_t count = chunk_count(copy_size(copy));
	uint64_t bytes = copy->present * CHUNK_MAX;

	for (uint64_t i = 0; i < count; i = i + 1 < SMALL_CHUNKS ? i + 1 : MAX(i + 1, count - 1))
		if (copy_has(copy, i))
			bytes -= CHUNK_MAX - chunk_length(i, copy_size(copy));
	return bytes;
}

bool copy_fits(const struct copy *copy)
{
	uint64_t size = copy_size(copy);
	uint64_t limit = copy_limit(copy);

	if (!copy_may_keep(copy, size) || size > copy->store->space.max_file_size)
		return false;
	return store_blocks(copy->store, size) <= limit ||
	       copy->record.bytes + (size - copy_known_bytes(copy)) <= limit;
}

int copy_set_data(struct copy *copy, uint64_t index, struct chunk chunk)
{
	assert_locked(&copy->io);
	return map_set_data(&copy->map, index, chunk, meta_first_id_of_mount(copy->store->meta));
}

uint64_t copy_space_for(const struct copy *copy, uint64_t bytes)
{
	return copy->record.bytes ? bytes : MAX(bytes, copy->store->space.block_size);
}

bool copy_is_worth_reporting(const struct copy *copy, uint64_t reported, uint64_t bytes)
{
	return bytes != reported &&
	       (!copy->editing || !reported || bytes < reported || bytes - reported >= CHUNK_MIN);
}

static void report_bytes(struct copy *copy)
{
	if (copy->indexed && copy->reported_bytes != copy_own_bytes(copy))
		store_post_size(copy->store, copy->id);
	copy->reported_bytes = copy_own_bytes(copy);
}

static void set_bytes(struct copy *copy, uint64_t bytes)
{
	if (copy->indexed)
		copy->store->cached_files += (bytes > 0) - (copy->record.bytes > 0);
	copy->record.bytes = bytes;
	if (copy_is_worth_reporting(copy, copy->reported_bytes, copy_own_bytes(copy)))
		report_bytes(copy);
	else if (copy->indexed)
		pins_note_change(copy->store, copy->id);
}

void copy_account(struct copy *copy, uint64_t reserved)
{
	struct space *space = &copy->store->space;
	uint64_t bytes = copy->map.bytes ?: space->block_size;

	assert_locked(&copy->store->lock);
	space->used += bytes - copy->record.bytes - reserved;
	copy->present = copy->map.data_chunks + copy->map.hole_chunks;
	copy->unsaved = true;
	set_bytes(copy, bytes);
	if (!copy->present)
		copy_reset(copy);
}

void copy_note_refusal(struct copy *copy)
{
	assert_locked(&copy->store->lock);
	copy->activity.refused_until = clock_monotonic() + REFUSAL_MEMORY;
	copy->was_refused = true;
}

/* The new serial names a new file, so a thread that still uses the old file can do no harm. */
void copy_reset(struct copy *copy)
{
	struct meta_copy *record = &copy->record;
	struct disk_file file = copy_file(copy);

	assert_locked(&copy->store->lock);
	if (copy->indexed)
		hits_void(copy->store->hit_table, copy->id);
	index_erase_records(copy);
	fetch_cancel_range(copy, 0, UINT64_MAX);
	if (record->bytes)
		space_discard(copy->store, &file, record->bytes);
	extents_post_sizes(copy, 0, NO_CHUNK);
	map_finish(&copy->map);
	copy->present = 0;
	copy->length = 0;
	copy->exposed = false;
	set_bytes(copy, 0);
	record->serial = meta_new_id(copy->store->meta);
	record->verified = record->serial;
	copy->all_verified = record->serial;
	copy->unsaved = false;
	copy->unconfirmed = false;
	copy->unverified = false;
	copy->activity.fill_next = 0;
}

/* After a second failure, the file is streamed until its copy is closed. */
void copy_note_damage(struct copy *copy, const char *doing, int error)
{
	assert_locked(&copy->store->lock);
	store_warn(copy->store, doing, error);
	copy_reset(copy);
	if (copy->source && ++copy->activity.damages > 1)
		copy->streamed = true;
}

static void save(struct copy *copy, bool with_holes)
{
	assert_locked(&copy->store->lock);
	if (!copy->indexed || copy->editing || !copy->unsaved || copy->map.edited_chunks)
		return;
	copy->unsaved = !with_holes && copy->map.holes_changed;
	if (copy->record.bytes)
		index_put_records(copy, with_holes);
}

void copy_save(struct copy *copy)
{
	save(copy, true);
}

/* While the copy's own record stands no edit has begun, so the recorded holes are still holes. */
void copy_checkpoint(struct copy *copy)
{
	save(copy, !copy->recorded || !(copy->active || copy->pending));
}

/*
 * Returns the closed copy of this version, with a user added. Any other copy of the file is
 * dropped, and the result is then NULL.
 */
static struct copy *use_version(struct store *store, uint64_t id, const struct version *version)
{
	struct copy *copy;
	int error = index_use(store, id, &copy);

	if (!error && !copy->source && version_equal(&copy->record.version, version))
		return copy;
	if (error != -ENOENT)
		index_drop_id(store, id);
	if (!error)
		index_unuse(copy);
	return NULL;
}

static enum copy_state state_of(const struct copy *copy)
{
	if (copy_is_complete(copy))
		return COPY_COMPLETE;
	return copy->present ? COPY_PARTIAL : COPY_ABSENT;
}

enum copy_state copy_state_of(struct store *store, uint64_t id, const struct version *version)
{
	enum copy_state state = version->size ? COPY_ABSENT : COPY_COMPLETE;

	lock_acquire(&store->lock);
	struct copy *copy = index_find(store, id);

	if (copy && copy->source) {
		state = state_of(copy);
	} else if ((copy = use_version(store, id, version))) {
		state = state_of(copy);
		index_unuse(copy);
	}
	lock_release(&store->lock);
	return state;
}

bool copy_exists(struct store *store, uint64_t id)
{
	struct copy_summary summary;

	lock_acquire(&store->lock);
	int error = index_peek(store, id, &summary);
	lock_release(&store->lock);
	return error != -ENOENT;
}

uint64_t copy_bytes_of(struct store *store, uint64_t id)
{
	struct copy *copy;
	uint64_t bytes = 0;

	lock_acquire(&store->lock);
	if (index_use(store, id, &copy) == 0) {
		bytes = copy_known_bytes(copy);
		index_unuse(copy);
	}
	lock_release(&store->lock);
	return bytes;
}

void copy_drop(struct store *store, uint64_t id)
{
	lock_acquire(&store->lock);
	index_drop_id(store, id);
	pins_note_change(store, id);
	lock_release(&store->lock);
}

int copy_open(struct store *store, uint64_t id, const struct version *version,
	      struct copy_source *source, struct copy **result)
{
	lock_acquire(&store->lock);
	hits_void(store->hit_table, id);

	struct copy *copy = use_version(store, id, version);
	int error = copy ? 0 : index_use_new(store, id, version, &copy);

	if (!error) {
		copy->source = source;
		copy->relied_on = copy_is_complete(copy);
		copy->expected_holes = 0;
		copy->was_refused = false;
		copy->next_in_order = 0;
		*result = copy;
	}
	lock_release(&store->lock);
	return error;
}

void copy_close(struct copy *copy)
{
	struct store *store = copy->store;

	lock_acquire(&store->lock);
	assert(copy->source && !copy->pending);
	fetch_cancel_range(copy, 0, UINT64_MAX);
	/* Edits that never got a final version or their checksums cannot be trusted later. */
	if (copy->indexed && (copy->editing || copy->unsaved))
		index_drop(copy);
	report_bytes(copy);
	copy->source = NULL;
	copy->streamed = false;
	index_unuse(copy);
	lock_release(&store->lock);
}

static bool is_being_confirmed(const struct copy *copy)
{
	return copy->unconfirmed && copy->finishing && copy_is_complete(copy);
}

struct copy_status copy_status(struct copy *copy)
{
	lock_acquire(&copy->store->lock);
	struct copy_status status = {
		.complete = copy_is_complete(copy),
		.filling = copy->activity.fill != FILL_NONE,
		.unprepared = verify_is_due_at_open(copy) || is_being_confirmed(copy),
		.serial = copy->record.serial,
	};
	lock_release(&copy->store->lock);
	return status;
}

void copy_prepare(struct copy *copy)
{
	struct store *store = copy->store;

	verify_at_open(copy);

	lock_acquire(&store->lock);
	int64_t deadline =
		copy->last_stored + MIN(CONFIRMATION_WAIT, store->config.backing.timeout / 4);

	while (is_being_confirmed(copy) && wait_until(&copy->fetched, &store->lock, deadline) == 0)
		continue;
	lock_release(&store->lock);
}

bool copy_note_access(struct copy *copy, bool hit, uint32_t reader, uint32_t group)
{
	struct store *store = copy->store;
	struct store_event event = {
		STORE_EVENT_ACCESS,
		.count = 1,
		.access = { clock_wall(), copy->id, .reader = reader, .group = group, .hit = hit },
	};

	lock_acquire(&store->lock);
	bool cold = !hit || copy->prefetched;

	events_take_hits(store);
	copy->prefetched = false;
	copy->relied_on |= hit;
	extents_divide(copy);
	event.access.divided = copy->divided && (copy->map.count || !hit);
	event.access.size = copy_size(copy);
	event.pinned = store_is_pinned(store, copy->id);
	event.access.prefetched = hit && cold;
	event.access.partition = copy->record.partition;
	store_count_access(store, &event.access);
	store_post_event(store, &event);
	if (copy->divided)
		accesses_note_open(copy, &event.access);
	if (cold && store->config.prefetch.mode != CONFIG_PREFETCH_OFF)
		store_wake_evictor(store);
	lock_release(&store->lock);
	return cold;
}

void copy_set_partition(struct copy *copy, uint32_t tag)
{
	lock_acquire(&copy->store->lock);
	copy->record.partition = tag;
	lock_release(&copy->store->lock);
}

void copy_expect_holes(struct copy *copy, uint64_t bytes)
{
	lock_acquire(&copy->store->lock);
	copy->expected_holes = bytes;
	lock_release(&copy->store->lock);
}

int copy_open_file(struct copy *copy)
{
	lock_acquire(&copy->store->lock);
	struct disk_file file = copy_file(copy);
	bool usable = copy->present && copy_is_complete(copy) && !verify_is_due_at_open(copy);

	copy->relied_on |= usable;
	copy->exposed |= usable;
	/* After a kill, only a record that is complete shows that the file may be exposed. */
	if (usable && copy->divided)
		copy_save(copy);
	lock_release(&copy->store->lock);

	return usable ? disk_open(&file) : -ENODATA;
}

void copy_discard(struct copy *copy, uint64_t size, bool stream)
{
	lock_acquire(&copy->store->lock);
	copy_reset(copy);
	copy->record.version.size = size;
	copy->streamed |= stream;
	lock_release(&copy->store->lock);
}

bool copy_begin_edits(struct copy *copy)
{
	lock_acquire(&copy->store->lock);
	bool recorded = copy->recorded;

	if (copy->unverified)
		copy_reset(copy);
	index_delete_record(copy);
	copy->editing = true;
	copy->unsaved = true;
	lock_release(&copy->store->lock);
	return recorded;
}

void copy_set_version(struct copy *copy, const struct version *version, bool final)
{
	lock_acquire(&copy->store->lock);
	if (copy_size(copy) != version->size)
		copy_reset(copy);
	copy->unsaved |= !version_equal(&copy->record.version, version);
	copy->record.version = *version;
	copy->editing &= !final;
	plan_next(copy);
	lock_release(&copy->store->lock);
}
