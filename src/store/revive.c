#include <larder/store/revive.h>

#include <unistd.h>

#include "copy.h"
#include "store.h"

/* No checksum of a dropped copy is ever recorded or verified. */
#define UNKNOWN_CHECKSUM UINT64_MAX

/* Returns the first chunk from `index` on in which the file has data. */
static uint64_t next_data(const struct copy *copy, int fd, uint64_t index)
{
	uint64_t count = chunk_count(copy_size(copy));
	off_t found = lseek(fd, (off_t)chunk_start(index), SEEK_DATA);

	if (found < 0)
		return errno == ENXIO ? count : index;
	return MIN(chunk_at(found), count);
}

static int map_file(struct copy *copy, int fd)
{
	uint64_t size = copy_size(copy), index = 0;
	struct stat file;
	bool sparse = fstat(fd, &file) == 0 && (uint64_t)file.st_blocks * 512 < size;
	int error = 0;

	while (!error && index < chunk_count(size)) {
		uint64_t next = sparse ? next_data(copy, fd, index) : index;
		struct chunk chunk = { UNKNOWN_CHECKSUM,
				       store_blocks(copy->store, chunk_length(index, size)) };

		if (next > index && map_add_holes(&copy->map, index, next) == 0)
			index = next;
		else
			error = map_set_data(&copy->map, index++, chunk, copy->record.verified);
	}
	return error;
}

static void adopt_file(struct copy *copy, uint64_t serial)
{
	struct disk_file file = copy_file(copy);

	file.serial = serial;
	file.length = copy_size(copy);

	int fd = disk_open(&file);

	if (fd < 0)
		return;
	if (map_file(copy, fd) == 0) {
		copy->record.serial = serial;
		copy->length = file.length;
		copy->exposed = true;
		copy_account(copy, 0);
	} else {
		map_finish(&copy->map);
	}
	close(fd);
}

/* A kill may have come before the copy was dropped. */
static bool take_recorded(struct store *store, uint64_t id, uint64_t serial, struct copy **copy)
{
	struct copy_summary summary;

	if (index_peek(store, id, &summary) < 0 || summary.serial != serial ||
	    index_use(store, id, copy) < 0)
		return false;
	index_drop(*copy);
	return true;
}

int copy_revive(struct store *store, uint64_t id, const struct version *version, uint64_t serial,
		struct copy_source *source, struct copy **copy)
{
	int error = 0;

	lock_acquire(&store->lock);
	if (!serial || !take_recorded(store, id, serial, copy)) {
		error = index_use_dropped(store, id, version, copy);
		if (!error && serial && version->size && store->dir)
			adopt_file(*copy, serial);
	}
	if (!error)
		(*copy)->source = source;
	lock_release(&store->lock);
	return error;
}

void store_end_revival(struct store *store)
{
	lock_acquire(&store->lock);
	store->recovery.awaits_revival = false;
	if (store->recovery.next == SUMMARIES_END)
		(void)recovery_advance(store, clock_monotonic()); /* the evictor tries again */
	lock_release(&store->lock);
}
