/* Compares a copy's checksums with the bytes on disk, or with those of its source. */
#include "checksums.h"

#include <stdlib.h>

#include "copy.h"
#include "store.h"

/* Releases the store lock while it reads. Returns -EAGAIN if the copy was reset meanwhile. */
static int checksum_from_disk(struct copy *copy, uint64_t index, uint64_t *checksum)
{
	struct disk_file file = copy_file(copy);
	size_t length = chunk_length(index, copy_size(copy));

	lock_release(&copy->store->lock);
	char *buffer = malloc(MAX(length, 1));
	int error = buffer ? disk_read(&file, buffer, length, chunk_start(index)) : -ENOMEM;

	if (!error)
		*checksum = chunk_checksum(buffer, length);
	free(buffer);
	lock_acquire(&copy->store->lock);

	return file.serial == copy->record.serial ? error : -EAGAIN;
}

int checksums_verify(struct copy *copy)
{
	assert_locked(&copy->io);
	assert_locked(&copy->store->lock);
	for (uint64_t index = 0; index < copy->record.chunk_count; index++) {
		uint64_t checksum = 0;

		if (copy->record.checksums[index] <= CHUNK_EDITED)
			continue;

		int error = checksum_from_disk(copy, index, &checksum);

		if (error)
			return error == -EAGAIN ? 0 : error;
		if (checksum != copy->record.checksums[index])
			return -EUCLEAN;
	}
	return 0;
}

void checksums_update(struct copy *copy)
{
	assert_locked(&copy->io);
	assert_locked(&copy->store->lock);
	for (uint64_t index = 0; index < copy->record.chunk_count && !copy->editing; index++) {
		uint64_t checksum = 0;

		if (copy->record.checksums[index] != CHUNK_EDITED)
			continue;

		int error = checksum_from_disk(copy, index, &checksum);

		if (!error)
			copy_set_chunk(copy, index, checksum);
		else if (error != -EAGAIN)
			copy_note_damage(copy, "reading", error);
	}
}

/* Releases the store lock while it reads. */
static int checksum_from_source(struct copy *copy, uint64_t index, uint64_t *checksum)
{
	size_t length = chunk_length(index, copy_size(copy));
	struct backing_data data = { 0 };

	lock_release(&copy->store->lock);
	int error = copy->source->read(copy->source, chunk_start(index), length, &data);

	if (!error)
		*checksum = chunk_checksum(data.bytes, data.count);
	free(data.bytes);
	lock_acquire(&copy->store->lock);

	copy->store->fetched_bytes += data.from_tier ? 0 : data.count;
	return error;
}

static int compare_chunks(struct copy *copy, uint64_t edits)
{
	uint64_t serial = copy->record.serial;

	for (uint64_t index = 0; index < copy->record.chunk_count; index++) {
		uint64_t expected = copy->record.checksums[index];
		uint64_t found = 0;

		if (expected == CHUNK_ABSENT)
			continue;

		int error = checksum_from_source(copy, index, &found);

		/* The source's own -EAGAIN must not pass for an edit. */
		if (error)
			return error == -EAGAIN ? -EIO : error;
		if (copy->editing || copy->edits != edits || copy->record.serial != serial)
			return -EAGAIN;
		if (found != expected)
			return 0;
	}
	return 1;
}

int copy_compare(struct copy *copy)
{
	lock_acquire(&copy->io);
	lock_acquire(&copy->store->lock);
	checksums_update(copy);
	lock_release(&copy->io);

	int result = copy->editing ? -EAGAIN : compare_chunks(copy, copy->edits);

	lock_release(&copy->store->lock);
	return result;
}
