/* Tells what is cached without loading any copy: for one file, or for all in batches. */
#include "summaries.h"

#include <sched.h>
#include <stdlib.h>

#include "extents.h"
#include "records.h"
#include "store.h"

struct reading {
	struct store *store;
	struct summary_batch *batch;
	uint64_t evicted; /* the id whose record an eviction is deleting, or 0 */
};

static int take_record(void *context, uint64_t id, const struct meta_copy *record)
{
	const struct reading *reading = context;
	struct summary_batch *batch = reading->batch;

	if (batch->count == ARRAY_SIZE(batch->list)) {
		batch->next = id;
		return 1;
	}
	if (id != reading->evicted && !index_record_is_void(reading->store, id))
		batch->list[batch->count++] = index_summarize(id, record);
	return 0;
}

int summaries_read(struct store *store, uint64_t from, struct summary_batch *batch)
{
	struct reading reading = { store, batch, store->index.deleting };

	assert_locked(&store->lock);
	batch->count = 0;
	batch->next = SUMMARIES_END;
	return meta_copy_scan(store->meta, from, take_record, &reading) < 0 ? -EIO : 0;
}

void summaries_yield(struct store *store)
{
	lock_release(&store->lock);
	sched_yield();
	lock_acquire(&store->lock);
}

static void post_if_unsaved(struct table_link *link, void *store)
{
	const struct store_event event = { STORE_EVENT_SIZE, .count = 1, .access.id = link->key };
	struct copy *copy = container_of(link, struct copy, index_link);

	if (copy->recorded && !copy->unsaved)
		return;
	store_post_event(store, &event);
	extents_post_sizes(copy, 0, NO_CHUNK);
}

static int read_files(struct store *store, uint64_t from, struct summary_batch *batch)
{
	int error = summaries_read(store, from, batch);

	if (error)
		return error;
	if (!from)
		table_visit(&store->index.copies, post_if_unsaved, store);
	for (struct copy_summary *at = batch->list; at < batch->list + batch->count; at++)
		at->bytes = at->divided || store_is_pinned(store, at->id) ? 0 : at->bytes;
	batch->next = MIN(batch->next, EXTENT_IDS);
	return 0;
}

static void list_extents(const struct copy *copy, uint64_t number, struct summary_batch *batch)
{
	bool pinned = store_is_pinned(copy->store, copy->id);
	const struct extent *extent;

	for (; copy->divided && (extent = map_next_extent(&copy->map, number));
	     number = extent->number + 1) {
		uint64_t id = extent_id(copy->id, extent->number);

		if (batch->count == ARRAY_SIZE(batch->list)) {
			batch->next = id;
			return;
		}
		batch->list[batch->count++] =
			(struct copy_summary){ .id = id, .bytes = pinned ? 0 : extent->bytes };
	}
}

/* A batch has the extents of one file. A damaged copy is left for its next open to drop. */
static int read_extents(struct store *store, uint64_t from, struct summary_batch *batch)
{
	struct copy *copy;
	uint64_t id;
	int error = meta_parts_next_file(store->meta, file_id_of(from), &id);

	batch->count = 0;
	batch->next = SUMMARIES_END;
	if (error || id >= EXTENT_FILES_END)
		return error == -ENOENT ? 0 : error;
	batch->next = extent_id(id + 1, 0);
	if (!store_summary_of(store, id).divided)
		return 0;
	error = index_use(store, id, &copy);
	if (error)
		return error == -EUCLEAN ? 0 : error;
	list_extents(copy, id == file_id_of(from) ? extent_number_of(from) : 0, batch);
	index_unuse(copy);
	return 0;
}

int store_read_evictable(struct store *store, uint64_t from, struct summary_batch *batch)
{
	return is_extent_id(from) ? read_extents(store, from, batch)
				  : read_files(store, from, batch);
}

static int64_t extent_bytes(struct store *store, uint64_t id)
{
	const struct copy *copy = index_find(store, file_id_of(id));

	if (!copy)
		return index_record_is_void(store, file_id_of(id))
			       ? 0
			       : records_extent_bytes(store, id);

	const struct extent *extent = map_extent(&copy->map, extent_number_of(id));

	return extent && copy->divided ? (int64_t)extent->bytes : 0;
}

static int64_t file_bytes(struct store *store, uint64_t id, bool with_extents)
{
	struct copy_summary summary;
	int error = index_peek(store, id, &summary);

	if (error && error != -ENOENT)
		return error;
	return summary.divided && !with_extents ? 0 : (int64_t)summary.bytes;
}

int64_t store_evictable_bytes(struct store *store, uint64_t id)
{
	if (store_is_pinned(store, file_id_of(id)))
		return 0;
	return is_extent_id(id) ? extent_bytes(store, id) : file_bytes(store, id, false);
}

int64_t store_evictable_file_bytes(struct store *store, uint64_t id)
{
	return store_is_pinned(store, id) ? 0 : file_bytes(store, id, true);
}

struct copy_summary store_summary_of(struct store *store, uint64_t id)
{
	struct copy_summary summary;

	(void)index_peek(store, id, &summary);
	return summary;
}

struct id_list {
	uint64_t *ids;
	size_t count, capacity;
	bool unsorted;
	int error;
};

static void append(struct id_list *list, uint64_t id)
{
	if (list->count == list->capacity) {
		size_t larger = MAX(2 * list->capacity, SUMMARY_BATCH);
		uint64_t *ids = reallocarray(list->ids, larger, sizeof(*ids));

		if (!ids) {
			list->error = -ENOMEM;
			return;
		}
		list->ids = ids;
		list->capacity = larger;
	}
	list->unsorted |= list->count && id <= list->ids[list->count - 1];
	list->ids[list->count++] = id;
}

static void append_if_unrecorded(struct table_link *link, void *list)
{
	const struct copy *copy = container_of(link, struct copy, index_link);

	if (copy->record.bytes && !copy->recorded)
		append(list, copy->id);
}

int store_compare_ids(const void *a, const void *b)
{
	return (*(const uint64_t *)a > *(const uint64_t *)b) -
	       (*(const uint64_t *)a < *(const uint64_t *)b);
}

static void sort_once_each(struct id_list *list)
{
	size_t kept = 0;

	qsort(list->ids, list->count, sizeof(*list->ids), store_compare_ids);
	for (size_t i = 0; i < list->count; i++)
		if (!kept || list->ids[i] != list->ids[kept - 1])
			list->ids[kept++] = list->ids[i];
	list->count = kept;
}

/*
 * A copy that is being written may lose or gain its record during the scan, so the copies without a
 * record are listed both before and after it.
 */
ssize_t store_list_cached(struct store *store, uint64_t **ids)
{
	struct id_list list = { .ids = NULL };
	struct summary_batch batch = { .next = 0 };

	lock_acquire(&store->lock);
	table_visit(&store->index.copies, append_if_unrecorded, &list);
	while (!list.error && batch.next != SUMMARIES_END) {
		list.error = summaries_read(store, batch.next, &batch);
		for (size_t i = 0; i < batch.count; i++)
			append(&list, batch.list[i].id);
		summaries_yield(store);
	}
	table_visit(&store->index.copies, append_if_unrecorded, &list);
	lock_release(&store->lock);

	if (list.error) {
		free(list.ids);
		return list.error;
	}
	if (list.unsorted)
		sort_once_each(&list);
	*ids = list.ids;
	return (ssize_t)list.count;
}
