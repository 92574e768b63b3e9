/* Tells one access to an extent from the next, and posts an event for each. */
#include "accesses.h"

#include <stdlib.h>

#include <larder/base/sample.h>

#include "copy.h"
#include "store.h"

#define SLOTS 4096
/*
 * Within one open, a reader begins a new access if it goes back after this long, or after this many
 * bytes. Sooner than that, the kernel's read-ahead may have come out of order.
 */
#define PAUSE	    SECOND
#define OTHER_READS (8 * MIB)
/* A complete file counts as read no more often than it could be, at this much for each extent. */
#define FASTEST_READ (MILLISECOND / 4)

struct access {
	uint64_t id;   /* of the extent */
	uint64_t open; /* last_open.number */
	/* The least range of the file that covers all reads; 0 and 0 if there were none. */
	uint64_t start, end;
	int64_t moved;	      /* when that range last grew */
	uint64_t moved_bytes; /* last_open.bytes at that time */
	uint64_t began;	      /* accesses.bytes at the first read */
	bool repeated;	      /* the access before this one was recent, and read the same bytes */
};

static struct access *slot_of(const struct copy *copy, uint64_t number)
{
	return &copy->store->accesses.slots[(sample_hash(copy->id) + number) % SLOTS];
}

static bool has_slots(struct store *store)
{
	if (!store->accesses.slots)
		store->accesses.slots = calloc(SLOTS, sizeof(struct access));
	return store->accesses.slots;
}

static void post_accesses(const struct copy *copy, uint64_t number, uint32_t count, uint64_t size,
			  bool hit)
{
	const struct store_event event = {
		STORE_EVENT_ACCESS,
		.count = count,
		.access = { .time = clock_wall(),
			    .id = extent_id(copy->id, number),
			    .size = size,
			    .reader = copy->last_open.reader,
			    .group = copy->last_open.group,
			    .partition = copy->record.partition,
			    .hit = hit },
		.pinned = store_is_pinned(copy->store, copy->id),
	};

	if (copy->indexed)
		store_post_event(copy->store, &event);
}

/* One event stands for a run of extents of one size. */
static void access_all(const struct copy *copy, bool hit)
{
	struct extent *const *extents = copy->map.extents;

	for (size_t first = 0, end = 1; first < copy->map.count; first = end++) {
		while (end < copy->map.count && extents[end]->bytes == extents[first]->bytes &&
		       extents[end]->number == extents[end - 1]->number + 1)
			end++;
		post_accesses(copy, extents[first]->number, end - first, extents[first]->bytes,
			      hit);
	}
}

void accesses_note_open(struct copy *copy, const struct meta_access *access)
{
	struct last_open *last = &copy->last_open;
	int64_t now = clock_monotonic();

	assert_locked(&copy->store->lock);
	last->number = ++copy->store->accesses.opens;
	last->reader = access->reader;
	last->group = access->group;
	if (!access->hit || now < last->next_whole)
		return;
	last->next_whole = now + (int64_t)copy->map.count * FASTEST_READ;
	access_all(copy, true);
}

static bool is_of_this_open(const struct copy *copy, const struct access *access, uint64_t number)
{
	return access->id == extent_id(copy->id, number) && access->open == copy->last_open.number;
}

/* The kernel reads ahead of a client, so a reader that goes on may seem to go back a little. */
static bool goes_back(const struct access *access, uint64_t offset)
{
	return offset < (access->start + access->end) / 2;
}

static bool has_stood_still(const struct copy *copy, const struct access *access, int64_t now)
{
	return now - access->moved > PAUSE ||
	       copy->last_open.bytes - access->moved_bytes > OTHER_READS;
}

static uint64_t extent_length(const struct copy *copy, uint64_t number)
{
	return MIN(EXTENT_SIZE, copy_size(copy) - number * EXTENT_SIZE);
}

static bool was_read_to_its_end(const struct copy *copy, uint64_t number)
{
	const struct access *access = slot_of(copy, number);

	return is_of_this_open(copy, access, number) &&
	       access->end + CHUNK_MAX > (number + 1) * EXTENT_SIZE;
}

/* An access has the size that its extent is expected to have afterwards. */
static uint64_t expected_size(const struct copy *copy, uint64_t index)
{
	uint64_t number = extent_of_chunk(index);
	const struct extent *extent = map_extent(&copy->map, number);
	uint64_t held = extent ? extent->bytes : 0;

	if (copy_has(copy, index))
		return held;
	if (number && was_read_to_its_end(copy, number - 1))
		return extent_length(copy, number);
	return held + chunk_length(index, copy_size(copy));
}

static void begin(struct copy *copy, uint64_t offset, uint64_t size, bool hit)
{
	uint64_t number = offset / EXTENT_SIZE;
	uint64_t now = copy->store->accesses.bytes;
	struct access *access = slot_of(copy, number);
	bool repeated = access->id == extent_id(copy->id, number) && goes_back(access, offset) &&
			now - access->began <= copy_limit(copy);

	*access = (struct access){ .id = extent_id(copy->id, number),
				   .open = copy->last_open.number,
				   .began = now,
				   .repeated = repeated };
	post_accesses(copy, number, 1, size, hit);
}

/* The bytes from `start` up to `end` lie within one extent. */
static bool note_piece(struct copy *copy, uint64_t start, uint64_t end)
{
	uint64_t number = start / EXTENT_SIZE;
	uint64_t index = chunk_at(start);
	struct access *access = slot_of(copy, number);
	int64_t now = clock_monotonic();

	if (map_is_hole(&copy->map, index))
		return false;
	if (!is_of_this_open(copy, access, number) ||
	    (goes_back(access, start) && has_stood_still(copy, access, now)))
		begin(copy, start, expected_size(copy, index), copy_has(copy, index));
	if (start < access->start || end > access->end) {
		access->moved = now;
		access->moved_bytes = copy->last_open.bytes;
	}
	access->start = access->end ? MIN(access->start, start) : start;
	access->end = MAX(access->end, end);
	copy->store->accesses.bytes += end - start;
	copy->last_open.bytes += end - start;
	return access->repeated;
}

bool accesses_note_read(struct copy *copy, uint64_t offset, size_t count)
{
	uint64_t end = MIN(offset + count, EXTENTS_MAX * EXTENT_SIZE);
	bool repeated = false;

	assert_locked(&copy->store->lock);
	assert(copy->divided);
	if (!has_slots(copy->store))
		return false;
	for (uint64_t next; offset < end; offset = next) {
		next = MIN((offset / EXTENT_SIZE + 1) * EXTENT_SIZE, end);
		repeated |= note_piece(copy, offset, next);
	}
	return repeated;
}

void accesses_note_stored(struct copy *copy, uint64_t index)
{
	uint64_t number = extent_of_chunk(index);

	assert_locked(&copy->store->lock);
	if (copy->active && !copy->wanted_whole && has_slots(copy->store) &&
	    !is_of_this_open(copy, slot_of(copy, number), number))
		begin(copy, chunk_start(index), extent_length(copy, number), false);
}
