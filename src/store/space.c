/* Keeps within cache.size and cache.min_free: space is reserved first, and freed by the keeper. */
#include "private.h"

#include <stdlib.h>

/* Left free beyond cache.min_free, for directories, extent trees and the database's next writes. */
#define FREE_MARGIN    (512 * KIB)
#define INODE_MARGIN   4
#define EVICTION_TRIES 8

struct trash {
	struct list link;
	struct disk_file file;
	uint64_t bytes;
};

struct request {
	struct list link;
	uint64_t id, bytes;
	bool new_file;
	bool answered, granted;
};

void space_init(struct store *store)
{
	struct space *space = &store->space;
	struct statvfs disk;

	*space = (struct space){ .block_size = 4 * KIB, .answered = PTHREAD_COND_INITIALIZER };
	list_init(&space->trash);
	list_init(&space->requests);
	/* Some filesystems report their largest record, and store a small file in much less. */
	if (store->dir && disk_space(store->dir->fd, &disk) == 0 && disk.f_frsize >= 512 &&
	    disk.f_frsize <= 64 * KIB)
		space->block_size = disk.f_frsize;
}

bool space_is_high(const struct store *store)
{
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

	if (disk_space(store->dir->fd, &disk) < 0 || !disk.f_blocks)
		return UINT64_MAX;
	return MAX(surplus(store, &disk), 0);
}

/* What must be evicted to leave cache.min_free. Any one file gives an inode back. */
static uint64_t disk_shortfall(const struct store *store, uint64_t bytes, bool new_file)
{
	struct statvfs disk;

	if (disk_space(store->dir->fd, &disk) < 0 || !disk.f_blocks)
		return 0;

	int64_t missing = (int64_t)(bytes ? bytes + FREE_MARGIN : 0) - surplus(store, &disk);
	uint64_t inodes = share_of(disk.f_files, reserved_fraction(store, &disk)) +
			  (new_file ? INODE_MARGIN : 0);

	if (missing > 0)
		return missing;
	/* btrfs has no fixed number of inodes, and reports 0 of 0. */
	return disk.f_files && disk.f_favail < inodes ? 1 : 0;
}

static uint64_t shortfall(const struct store *store, const struct request *request)
{
	const struct space *space = &store->space;
	uint64_t wanted = space->used + request->bytes;
	uint64_t on_disk = disk_shortfall(store, request->bytes, request->new_file);

	return MAX(wanted - MIN(wanted, space->capacity), on_disk);
}

static void grant(struct store *store, struct request *request)
{
	store->space.used += request->bytes;
	store->space.unwritten += request->bytes;
	request->granted = true;
}

int space_reserve(const struct copy *copy, uint64_t bytes)
{
	struct store *store = copy->store;
	struct space *space = &store->space;
	struct request request = { .id = copy->id, .bytes = bytes, .new_file = !copy->extent };

	/* A survey can take minutes, which is no time to hold a fetcher and a copy for. */
	if (bytes && !store->survey.done)
		return -ENOSPC;
	if (!bytes || (list_empty(&space->requests) && !shortfall(store, &request))) {
		grant(store, &request);
		return 0;
	}
	list_append(&space->requests, &request.link);
	keeper_wake(store);
	while (!request.answered)
		lock_wait(&space->answered, &store->lock);
	return request.granted ? 0 : -ENOSPC;
}

void space_settle(struct store *store, uint64_t reserved)
{
	store->space.unwritten -= reserved;
}

static void note_removal(struct store *store, int error, uint64_t bytes)
{
	/* A file that would not go keeps its space, until the next mount sweeps it up. */
	if (error) {
		store_complain(store, "removing", error);
		store->space.leaked = true;
	} else {
		store->space.used -= bytes;
	}
}

void space_discard(struct store *store, const struct disk_file *file, uint64_t bytes)
{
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
	keeper_wake(store);
}

void space_empty_trash(struct store *store)
{
	struct space *space = &store->space;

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

	list_for_each(trash, &store->space.trash, link)
		if (trash->file.serial == file->serial)
			return true;
	return false;
}

static bool make_room(struct store *store, const struct request *request)
{
	for (int try = 0; try < EVICTION_TRIES; try++) {
		space_empty_trash(store);

		uint64_t missing = shortfall(store, request);

		if (!missing)
			return true;
		if (!keeper_evict(store, request->id, missing))
			break;
	}
	space_empty_trash(store);
	return !shortfall(store, request);
}

void space_serve(struct store *store)
{
	struct space *space = &store->space;

	while (!list_empty(&space->requests)) {
		struct request *request = list_first(&space->requests, struct request, link);

		if (make_room(store, request))
			grant(store, request);
		list_remove(&request->link);
		request->answered = true;
		pthread_cond_broadcast(&space->answered);
	}
	/* Others write to this disk too, and a reload may have lowered the limits. */
	make_room(store, &(struct request){ 0 });
}
