/* Evicts the file that the evictor has chosen, and keeps it readable if it may be demoted. */
#include "store.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "copy.h"

struct evicted_file {
	struct evicted_copy copy;
	int fd;
	uint64_t chunk_count;
	uint64_t checksums[];
};

/* Returns NULL on any failure. Releases the lock while it opens the file. */
static struct evicted_copy *keep_readable(const struct copy *copy)
{
	const struct meta_copy *record = &copy->record;
	struct disk_file file = copy_file(copy);
	size_t size = record->chunk_count * sizeof(*record->checksums);
	struct evicted_file *evicted = malloc(sizeof(*evicted) + size);

	if (!evicted)
		return NULL;
	*evicted = (struct evicted_file){
		.copy = { .id = copy->id, .bytes = record->bytes, .version = record->version },
		.chunk_count = record->chunk_count,
	};
	memcpy(evicted->checksums, record->checksums, size);

	lock_release(&copy->store->lock);
	evicted->fd = disk_open(&file);
	lock_acquire(&copy->store->lock);

	if (evicted->fd >= 0)
		return &evicted->copy;
	free(evicted);
	return NULL;
}

int store_evict(struct store *store, uint64_t id, struct evicted_copy **kept)
{
	struct copy *copy;
	int error = index_use_victim(store, id, &copy);

	if (error)
		return error == -ENOENT ? 0 : -EBUSY;

	bool busy = copy->users > 1 || store_is_pinned(store, id);

	if (!busy) {
		store->evictions++;
		index_evict(copy);
		if (kept && copy->present)
			*kept = keep_readable(copy);
	}
	index_unuse(copy);
	return busy ? -EBUSY : 0;
}

void evicted_copy_read(const struct evicted_copy *copy, evicted_chunk_fn *take, void *context)
{
	const struct evicted_file *file = container_of(copy, struct evicted_file, copy);
	char *buffer = malloc(CHUNK_MAX);

	assert_unlocked(LOCK_STORE);
	for (uint64_t i = 0; buffer && i < file->chunk_count; i++) {
		uint64_t offset = chunk_start(i);
		size_t count = chunk_length(i, copy->version.size);

		if (file->checksums[i] <= CHUNK_EDITED)
			continue;
		if (pread(file->fd, buffer, count, (off_t)offset) != (ssize_t)count ||
		    chunk_checksum(buffer, count) != file->checksums[i] ||
		    !take(context, copy->id, &copy->version, offset, count, buffer))
			break;
	}
	free(buffer);
}

void evicted_copy_close(struct evicted_copy *copy)
{
	struct evicted_file *file = container_of(copy, struct evicted_file, copy);

	assert_unlocked(LOCK_STORE);
	close(file->fd);
	free(file);
}
