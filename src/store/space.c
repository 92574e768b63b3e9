/*
 * Keeps the cache within cache.size and cache.min_free. A writer reserves space first, and waits
 * for the evictor if there is none.
 */
#include "space.h"

#include <stdlib.h>

#include "copy.h"
#include "store.h"

/* Left free beyond cache.min_free, for directories, extent trees and the database's next writes. */
#define FREE_MARGIN  (512 * KIB)
#define INODE_MARGIN 4

struct trash {
	struct list link;
	struct disk_file file;
	uint64_t bytes;
};

/* A thread in space_reserve(), on whose stack this lives. */
struct waiter {
	struct list link;
	struct room_request request;
	bool answered, granted;
};

static void measure_disk(struct store *store)
{
	struct space *space = &store->space;
	struct disk_sample sample = { .asked = clock_monotonic(), .written = space->written };

	lock_release(&store->lock);
	if (!store->dir || disk_space(store->dir->fd, &sample.disk) < 0)
		sample.disk = (struct statvfs){ 0 };
	lock_acquire(&store->lock);
	if (sample.asked >= space->sample.asked)
		space->sample = sample;
}

void store_measure_disk(struct store *store)
{
	lock_acquire(&store->lock);
	measure_disk(store);
	lock_release(&store->lock);
}

void space_init(struct store *store)
{
	struct space *space = &store->space;
	const struct statvfs *disk = &space->sample.disk;

	*space = (struct space){ .block_size = 4 * KIB, .answered = PTHREAD_COND_INITIALIZER };
	list_init(&space->trash);
	list_init(&space->requests);
	store_measure_disk(store);
	/* Some filesystems report their largest record, and store a small file in much less. */
	if (disk->f_frsize >= 512 && disk->f_frsize <= 64 * KIB)
		space->block_size = disk->f_frsize;
	if (store->dir)
		space->max_file_size = MIN(disk_max_file_size(store->dir->fd, CACHEDIR_FORMAT_FILE),
					   EXTENTS_MAX * EXTENT_SIZE);
}

bool store_is_above_watermark(const struct store *store)
{
	assert_locked(&store->lock);
	return store->space.used >
	       share_of(store->space.capacity, store->config.cache.high_watermark);
}

static double reserved_fraction(const struct store *store, const struct statvfs *disk)
{
	const struct config_share *share = &store->config.cache.min_free;

	return MIN(share->fraction,
		   (double)share->bytes / ((double)disk->f_blocks * (double)disk->f_frsize));
}

/* The bytes that are free beyond cache.min_free and the reservations; negative if short. */
static int64_t surplus(const struct store *store, const struct statvfs *disk)
{
	uint64_t kept = share_of(disk->f_blocks * disk->f_frsize, reserved_fraction(store, disk));

	return (int64_t)(disk->f_bavail * disk->f_frsize - kept - store->space.unwritten);
}

uint64_t space_left_on_disk(const struct store *store)
{
	struct statvfs disk;

	assert_locked(&store->lock);
	if (disk_space(store->dir->fd, &disk) < 0 || !disk.f_blocks)
		return UINT64_MAX;
	return MAX(surplus(store, &disk), 0);
}

/* The sample may not show what was written since it was asked for. */
static int64_t sampled_surplus(const struct store *store)
{
	const struct space *space = &store->space;

	assert_locked(&store->lock);
	return surplus(store, &space->sample.disk) -
	       (int64_t)(space->written - space->sample.written);
}

uint64_t space_estimate_left(const struct store *store)
{
	return store->space.sample.disk.f_blocks ? (uint64_t)MAX(sampled_surplus(store), 0)
						 : UINT64_MAX;
}

/*
 * Returns the bytes to evict to leave cache.min_free, or 1 if only inodes are short, since evicting
 * any file frees one.
 */
static uint64_t disk_shortfall(const struct store *store, uint64_t bytes, bool new_file)
{
	const struct statvfs *disk = &store->space.sample.disk;

	if (!disk->f_blocks)
		return 0;

	int64_t missing = (int64_t)(bytes ? bytes + FREE_MARGIN : 0) - sampled_surplus(store);
	uint64_t inodes = share_of(disk->f_files, reserved_fraction(store, disk)) +
			  (new_file ? INODE_MARGIN : 0);

	if (missing > 0)
		return missing;
	/* btrfs has no fixed number of inodes, and reports 0 of 0. */
	return disk->f_files && disk->f_favail < inodes ? 1 : 0;
}

uint64_t store_shortfall(const struct store *store, const struct room_request *request)
{
	const struct space *space = &store->space;
	uint64_t wanted = space->used + request->bytes;
	uint64_t on_disk = disk_shortfall(store, request->bytes, request->new_file);

	assert_locked(&store->lock);
	return MAX(wanted - MIN(wanted, space->capacity), on_disk);
}

static void grant(struct store *store, uint64_t bytes)
{
	store->space.used += bytes;
	store->space.unwritten += bytes;
}

int space_reserve(const struct copy *copy, uint64_t bytes)
{
	struct store *store = copy->store;
	struct space *space = &store->space;
	uint64_t id = copy->divided ? extent_id(copy->id, extent_of_chunk(copy->write_end - 1))
				    : copy->id;
	struct waiter waiter = { .request = { id, bytes, .new_file = !copy->length } };

	assert_locked(&store->lock);
	assert(copy->write_end);
	/* The evictor needs both of these locks to answer. */
	assert_unlocked(LOCK_ENGINE);
	assert_unlocked(LOCK_TREE);
	/* The recovery scan can take minutes, which is too long to block a worker and a copy. */
	if (bytes && !store->recovery.done)
		return -ENOSPC;
	if (bytes)
		measure_disk(store);
	if (!bytes || (list_empty(&space->requests) && !store_shortfall(store, &waiter.request))) {
		grant(store, bytes);
		return 0;
	}
	if (!store->events.attached)
		return -ENOSPC;
	list_append(&space->requests, &waiter.link);
	store_wake_evictor(store);
	while (!waiter.answered)
		lock_wait(&space->answered, &store->lock);
	return waiter.granted ? 0 : -ENOSPC;
}

void space_settle(struct store *store, uint64_t reserved)
{
	assert_locked(&store->lock);
	assert(store->space.unwritten >= reserved);
	store->space.unwritten -= reserved;
	store->space.written += reserved;
}

static void note_removal(struct store *store, int error, uint64_t bytes)
{
	/* A file that cannot be unlinked keeps its space until the next mount's orphan scan. */
	if (error) {
		store_warn(store, "removing", error);
		store->space.leaked = true;
	} else {
		store->space.used -= bytes;
	}
}

void space_discard(struct store *store, const struct disk_file *file, uint64_t bytes)
{
	assert_locked(&store->lock);
	if (!store->dir)
		return;

	struct trash item = { .file = *file, .bytes = bytes };
	struct trash *trash = malloc(sizeof(*trash));

	item.file.directory = store->dir->fd;
	if (!trash) {
		note_removal(store, disk_remove(&item.file), bytes);
		return;
	}
	*trash = item;
	list_append(&store->space.trash, &trash->link);
	store->space.trash_bytes += bytes;
	store_wake_evictor(store);
}

void store_empty_trash(struct store *store)
{
	struct space *space = &store->space;

	assert_locked(&store->lock);
	assert(!store->events.attached || lock_held(LOCK_ENGINE));
	while (!list_empty(&space->trash)) {
		struct trash *trash = list_first(&space->trash, struct trash, link);

		lock_release(&store->lock);
		int error = disk_remove(&trash->file);
		lock_acquire(&store->lock);

		list_remove(&trash->link);
		space->trash_bytes -= trash->bytes;
		note_removal(store, error, trash->bytes);
		free(trash);
	}
}

bool space_is_in_trash(struct store *store, const struct disk_file *file)
{
	const struct trash *trash;

	assert_locked(&store->lock);
	list_for_each(trash, &store->space.trash, link)
		if (trash->file.serial == file->serial)
			return true;
	return false;
}

const struct room_request *store_next_request(struct store *store)
{
	struct list *requests = &store->space.requests;

	assert_locked(&store->lock);
	return list_empty(requests) ? NULL : &list_first(requests, struct waiter, link)->request;
}

void store_answer_request(struct store *store, bool granted)
{
	assert(store_next_request(store));

	struct waiter *waiter = list_first(&store->space.requests, struct waiter, link);

	if (granted)
		grant(store, waiter->request.bytes);
	list_remove(&waiter->link);
	waiter->granted = granted;
	waiter->answered = true;
	pthread_cond_broadcast(&store->space.answered);
}

struct store_room store_room(struct store *store)
{
	lock_acquire(&store->lock);
	const struct space *space = &store->space;
	uint64_t high = share_of(space->capacity, store->config.cache.high_watermark);
	struct store_room room = { space->capacity, high - MIN(high, space->used),
				   space->block_size };

	room.free = store->dir ? MIN(room.free, space_estimate_left(store)) : 0;
	lock_release(&store->lock);
	return room;
}
