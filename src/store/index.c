/* Loads copies from their records, counts their users, and takes them out of the cache. */
#include "index.h"

#include <stdlib.h>

#include "copy.h"
#include "store.h"

#define MAX_IDLE_COPIES 8192

int index_init(struct index *index)
{
	*index = (struct index){ .deletion = LOCK_INITIALIZER(LOCK_RECORD_DELETION) };
	list_init(&index->idle);
	list_init(&index->dropped);
	return table_init(&index->copies) < 0 ? -ENOMEM : table_init(&index->invalid_records);
}

struct copy *index_find(const struct store *store, uint64_t id)
{
	struct table_link *link = table_find(&store->index.copies, id);

	assert_locked(&store->lock);
	return link ? container_of(link, struct copy, index_link) : NULL;
}

/* Records */

/*
 * Notes the result of a put or delete. After a failure, an older record may still be there, and
 * must be ignored.
 */
static void note_write(struct index *index, uint64_t id, int error)
{
	struct table_link *link = table_find(&index->invalid_records, id);

	if (link && !error) {
		table_remove(&index->invalid_records, link);
		free(link);
	} else if (!link && error) {
		link = malloc(sizeof(*link));
		if (link)
			table_insert(&index->invalid_records, link, id);
		index->all_void |= !link;
	}
}

static void await_deletion(struct index *index, uint64_t id)
{
	if (!id || index->deleting != id)
		return;
	lock_acquire(&index->deletion);
	note_write(index, id, index->deletion_error);
	lock_release(&index->deletion);
	index->deleting = 0;
}

static void outdate_reading(struct index *index, uint64_t id)
{
	if (index->reading == id)
		index->reading = 0;
}

bool index_record_is_void(struct store *store, uint64_t id)
{
	assert_locked(&store->lock);
	await_deletion(&store->index, id);
	return store->index.all_void || table_find(&store->index.invalid_records, id);
}

void index_put_record(struct copy *copy)
{
	struct store *store = copy->store;
	int error = meta_copy_put(store->meta, copy->id, &copy->record);

	assert_locked(&store->lock);
	assert(copy->indexed && !copy->editing);
	if (!error || copy->recorded)
		note_write(&store->index, copy->id, error);
	copy->recorded = !error;
}

static void delete_record(struct store *store, uint64_t id)
{
	outdate_reading(&store->index, id);
	note_write(&store->index, id, meta_copy_delete(store->meta, id));
}

static void delete_record_unlocked(struct store *store, uint64_t id)
{
	struct index *index = &store->index;

	index->deleting = id;
	lock_acquire(&index->deletion);
	lock_release(&store->lock);
	index->deletion_error = meta_copy_delete(store->meta, id);
	lock_release(&index->deletion);
	lock_acquire(&store->lock);
	await_deletion(index, id);
}

void index_delete_record(struct copy *copy)
{
	assert_locked(&copy->store->lock);
	if (copy->recorded)
		delete_record(copy->store, copy->id);
	copy->recorded = false;
}

/* Needs no lock. */
static int read_record(struct store *store, uint64_t id, struct meta_copy *record)
{
	int error = meta_copy_get(store->meta, id, record);

	if (error || record->chunk_count <= chunk_count(record->version.size))
		return error;
	free(record->checksums);
	return -EUCLEAN;
}

static int get_record(struct store *store, uint64_t id, struct meta_copy *record)
{
	return index_record_is_void(store, id) ? -ENOENT : read_record(store, id, record);
}

int index_peek(struct store *store, uint64_t id, struct copy_summary *summary)
{
	const struct copy *copy = index_find(store, id);
	struct meta_copy record = copy ? copy->record : (struct meta_copy){ 0 };
	int error = copy ? 0 : get_record(store, id, &record);

	assert_locked(&store->lock);
	*summary = (struct copy_summary){ .id = id };
	if (error)
		return error;
	*summary = (struct copy_summary){ id, record.serial, record.bytes, record.partition };
	if (!copy)
		free(record.checksums);
	return 0;
}

uint64_t index_bytes(struct store *store, uint64_t id)
{
	struct copy_summary summary;

	index_peek(store, id, &summary);
	return summary.bytes;
}

/* Copies in RAM */

static struct copy *copy_create(struct store *store, uint64_t id, const struct meta_copy *record)
{
	struct copy *copy = malloc(sizeof(*copy));

	if (!copy)
		return NULL;
	*copy = (struct copy){
		.store = store,
		.id = id,
		.indexed = true,
		.users = 1,
		.io = LOCK_INITIALIZER(LOCK_COPY_IO),
		.record = *record,
		.reported_bytes = record->bytes,
		.fetched = PTHREAD_COND_INITIALIZER,
	};
	list_init(&copy->link);
	list_init(&copy->fetches);
	list_init(&copy->fill_link);
	for (uint64_t index = 0; index < record->chunk_count; index++) {
		if (!copy_has(copy, index))
			continue;
		copy->present++;
		copy->extent = chunk_start(index) + chunk_length(index, copy_size(copy));
	}
	outdate_reading(&store->index, id);
	table_insert(&store->index.copies, &copy->index_link, id);
	return copy;
}

static void copy_free(struct copy *copy)
{
	if (copy->indexed)
		table_remove(&copy->store->index.copies, &copy->index_link);
	list_remove(&copy->link);
	pthread_mutex_destroy(&copy->io.mutex);
	pthread_cond_destroy(&copy->fetched);
	free(copy->record.checksums);
	free(copy);
}

/* Makes a copy from a record, and takes ownership of the record's checksums. */
static int adopt(struct store *store, uint64_t id, struct meta_copy *record, struct copy **copy)
{
	*copy = copy_create(store, id, record);
	if (!*copy) {
		free(record->checksums);
		return -ENOMEM;
	}
	(*copy)->recorded = true;
	recovery_note_load(*copy, true);
	return 0;
}

static int load(struct store *store, uint64_t id, struct copy **copy)
{
	struct meta_copy record;

	return get_record(store, id, &record) ?: adopt(store, id, &record, copy);
}

int index_use(struct store *store, uint64_t id, struct copy **copy)
{
	assert_locked(&store->lock);
	*copy = index_find(store, id);
	if (!*copy)
		return load(store, id, copy);
	if ((*copy)->users++ == 0) {
		list_remove(&(*copy)->link);
		store->index.idle_count--;
	}
	return 0;
}

int index_use_victim(struct store *store, uint64_t id, struct copy **copy)
{
	struct meta_copy record;

	assert(lock_held(LOCK_ENGINE));
	assert_locked(&store->lock);
	if (index_find(store, id) || index_record_is_void(store, id))
		return index_use(store, id, copy);
	store->index.reading = id;
	lock_release(&store->lock);
	int error = read_record(store, id, &record);
	lock_acquire(&store->lock);

	bool current = store->index.reading == id;

	store->index.reading = 0;
	if (current)
		return error ?: adopt(store, id, &record, copy);
	if (!error)
		free(record.checksums);
	return index_use(store, id, copy);
}

int index_use_new(struct store *store, uint64_t id, const struct version *version,
		  struct copy **copy)
{
	uint64_t serial = meta_new_id(store->meta);
	struct meta_copy record = { .serial = serial, .verified = serial, .version = *version };

	assert(!index_find(store, id));
	*copy = copy_create(store, id, &record);
	return *copy ? 0 : -ENOMEM;
}

static void take_out(struct copy *copy)
{
	struct store *store = copy->store;

	table_remove(&store->index.copies, &copy->index_link);
	copy->indexed = false;
	store->cached_files -= copy->record.bytes > 0;
	list_remove(&copy->link);
	list_append(&store->index.dropped, &copy->link);
}

void index_evict(struct copy *copy)
{
	bool recorded = copy->recorded;

	assert(lock_held(LOCK_ENGINE));
	assert_locked(&copy->store->lock);
	assert(copy->users == 1 && !copy->source);
	assert(!store_is_pinned(copy->store, copy->id));
	copy->recorded = false;
	take_out(copy);
	if (recorded)
		delete_record_unlocked(copy->store, copy->id);
}

void index_drop(struct copy *copy)
{
	assert_locked(&copy->store->lock);
	assert(copy->indexed);
	if (copy->record.bytes)
		store_post_size(copy->store, copy->id);
	index_delete_record(copy);
	take_out(copy);
}

static void discard(struct copy *copy)
{
	struct disk_file file = copy_file(copy);

	if (copy->record.bytes)
		space_discard(copy->store, &file, copy->record.bytes);
	copy_free(copy);
}

/* Frees an idle copy. One without a record is dropped, since nothing would remember its file. */
static void unload(struct copy *copy)
{
	copy->store->index.idle_count--;
	if (copy->recorded) {
		recovery_note_load(copy, false);
		copy_free(copy);
	} else {
		index_drop(copy);
		discard(copy);
	}
}

void index_unuse(struct copy *copy)
{
	struct index *index = &copy->store->index;

	assert_locked(&copy->store->lock);
	assert(copy->users > 0);
	if (--copy->users)
		return;
	if (!copy->indexed || !copy->record.bytes) {
		discard(copy);
		return;
	}
	list_append(&index->idle, &copy->link);
	if (++index->idle_count > MAX_IDLE_COPIES)
		unload(list_first(&index->idle, struct copy, link));
}

void index_drop_id(struct store *store, uint64_t id)
{
	struct copy *copy;
	int error = index_use(store, id, &copy);

	assert_locked(&store->lock);
	if (!error) {
		index_drop(copy);
		index_unuse(copy);
	} else if (error != -ENOENT) {
		/* Only the record named the file, which stays until the next orphan scan. */
		delete_record(store, id);
		store_post_size(store, id);
		store->space.leaked = true;
	}
}

static void free_copy(struct table_link *link, void *context)
{
	copy_free(container_of(link, struct copy, index_link));
}

static void free_link(struct table_link *link, void *context)
{
	free(link);
}

void index_finish(struct index *index)
{
	table_visit(&index->copies, free_copy, NULL);
	table_finish(&index->copies);
	table_visit(&index->invalid_records, free_link, NULL);
	table_finish(&index->invalid_records);
}
