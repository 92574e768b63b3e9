/* Loads copies from their records, counts their users, and takes them out of the cache. */
#include "index.h"

#include <stdlib.h>

#include "extents.h"
#include "records.h"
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

void index_put_records(struct copy *copy, bool with_holes)
{
	struct store *store = copy->store;
	int error = records_write(copy, with_holes);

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

void index_erase_records(struct copy *copy)
{
	struct index *index = &copy->store->index;

	assert_locked(&copy->store->lock);
	if (!records_have_parts(copy)) {
		index_delete_record(copy);
		return;
	}
	assert(copy->indexed);
	outdate_reading(index, copy->id);
	note_write(index, copy->id, records_erase(copy));
	copy->recorded = false;
}

struct copy_summary index_summarize(uint64_t id, const struct meta_copy *record)
{
	return (struct copy_summary){ .id = id,
				      .serial = record->serial,
				      .bytes = record->bytes,
				      .partition = record->partition,
				      .divided = record->extent_count,
				      .complete = record->complete_sparse ||
						  record->bytes >= record->version.size };
}

int index_peek(struct store *store, uint64_t id, struct copy_summary *summary)
{
	const struct copy *copy = index_find(store, id);
	struct meta_copy record;

	assert_locked(&store->lock);
	if (copy) {
		*summary = index_summarize(id, &copy->record);
		summary->divided = copy->divided && copy->map.count;
		summary->complete = copy_is_complete(copy);
		return 0;
	}

	int error = index_record_is_void(store, id)
			    ? -ENOENT
			    : (int)meta_copy_get(store->meta, id, &record, NULL);

	*summary = error ? (struct copy_summary){ .id = id } : index_summarize(id, &record);
	return error;
}

uint64_t index_bytes(struct store *store, uint64_t id)
{
	struct copy_summary summary;

	index_peek(store, id, &summary);
	return summary.bytes;
}

/* Copies in RAM */

/* Returns an empty copy with one user, which is not in the index yet. Needs no lock. */
static struct copy *copy_create(struct store *store, uint64_t id)
{
	struct copy *copy = malloc(sizeof(*copy));

	if (!copy)
		return NULL;
	*copy = (struct copy){
		.store = store,
		.id = id,
		.users = 1,
		.io = LOCK_INITIALIZER(LOCK_COPY_IO),
		.fetched = PTHREAD_COND_INITIALIZER,
	};
	map_init(&copy->map);
	list_init(&copy->link);
	list_init(&copy->fetches);
	return copy;
}

static void copy_free(struct copy *copy)
{
	if (copy->indexed)
		table_remove(&copy->store->index.copies, &copy->index_link);
	list_remove(&copy->link);
	pthread_mutex_destroy(&copy->io.mutex);
	pthread_cond_destroy(&copy->fetched);
	map_finish(&copy->map);
	free(copy);
}

static void insert(struct copy *copy)
{
	outdate_reading(&copy->store->index, copy->id);
	table_insert(&copy->store->index.copies, &copy->index_link, copy->id);
	copy->indexed = true;
}

/* Makes a copy from its records, for adopt(). Needs no lock. */
static int read_copy(struct store *store, uint64_t id, struct copy **result)
{
	struct copy *copy = copy_create(store, id);

	if (!copy)
		return -ENOMEM;

	int error = records_read(copy);

	if (error) {
		copy_free(copy);
		return error;
	}
	copy->present = copy->map.data_chunks + copy->map.hole_chunks;
	copy->length = MIN(chunk_start(map_end(&copy->map)), copy_size(copy));
	copy->reported_bytes = copy_own_bytes(copy);
	copy->exposed = copy_is_complete(copy);
	copy->recorded = true;
	*result = copy;
	return 0;
}

static int adopt(struct copy *copy)
{
	insert(copy);
	recovery_note_load(copy, true);
	return 0;
}

static int load(struct store *store, uint64_t id, struct copy **copy)
{
	if (index_record_is_void(store, id))
		return -ENOENT;
	return read_copy(store, id, copy) ?: adopt(*copy);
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
	assert(lock_held(LOCK_ENGINE));
	assert_locked(&store->lock);
	if (index_find(store, id) || index_record_is_void(store, id))
		return index_use(store, id, copy);
	store->index.reading = id;
	lock_release(&store->lock);
	int error = read_copy(store, id, copy);
	lock_acquire(&store->lock);

	bool current = store->index.reading == id;

	store->index.reading = 0;
	if (current)
		return error ?: adopt(*copy);
	if (!error)
		copy_free(*copy);
	return index_use(store, id, copy);
}

int index_use_dropped(struct store *store, uint64_t id, const struct version *version,
		      struct copy **copy)
{
	uint64_t serial = meta_new_id(store->meta);

	*copy = copy_create(store, id);
	if (!*copy)
		return -ENOMEM;
	(*copy)->record =
		(struct meta_copy){ .serial = serial, .verified = serial, .version = *version };
	(*copy)->all_verified = serial;
	list_append(&store->index.dropped, &(*copy)->link);
	return 0;
}

int index_use_new(struct store *store, uint64_t id, const struct version *version,
		  struct copy **copy)
{
	int error = index_use_dropped(store, id, version, copy);

	assert(!index_find(store, id));
	if (error)
		return error;
	list_remove(&(*copy)->link);
	insert(*copy);
	return 0;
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
	assert(lock_held(LOCK_ENGINE));
	assert_locked(&copy->store->lock);
	assert(copy->users == 1 && !copy->source);
	assert(!store_is_pinned(copy->store, copy->id));
	extents_post_sizes(copy, 0, NO_CHUNK);
	if (records_have_parts(copy))
		index_erase_records(copy);

	bool recorded = copy->recorded;

	copy->recorded = false;
	take_out(copy);
	if (recorded)
		delete_record_unlocked(copy->store, copy->id);
}

void index_drop(struct copy *copy)
{
	assert_locked(&copy->store->lock);
	assert(copy->indexed);
	hits_void(copy->store->hit_table, copy->id);
	extents_post_sizes(copy, 0, NO_CHUNK);
	index_erase_records(copy);
	take_out(copy);
	if (copy->record.bytes)
		store_post_size(copy->store, copy->id);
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
		hits_void(store->hit_table, id);
		delete_record(store, id);
		meta_parts_prune(store->meta, id, 0);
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
