/* Tells what is cached without loading any copy: for one file, or for all in batches. */
#include "summaries.h"

#include <sched.h>
#include <stdlib.h>

#include "copy.h"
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
		batch->list[batch->count++] =
			(struct copy_summary){ id, record->serial, record->bytes,
					       record->partition };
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

static void post_if_unrecorded(struct table_link *link, void *store)
{
	const struct store_event event = { STORE_EVENT_SIZE, .access.id = link->key };

	if (!container_of(link, struct copy, index_link)->recorded)
		store_post_event(store, &event);
}

int store_read_evictable(struct store *store, uint64_t from, struct summary_batch *batch)
{
	int error = summaries_read(store, from, batch);

	if (error)
		return error;
	if (!from)
		table_visit(&store->index.copies, post_if_unrecorded, store);
	for (struct copy_summary *at = batch->list; at < batch->list + batch->count; at++)
		at->bytes = store_is_pinned(store, at->id) ? 0 : at->bytes;
	return 0;
}

int64_t store_evictable_bytes(struct store *store, uint64_t id)
{
	struct copy_summary summary = { .bytes = 0 };
	int error = store_is_pinned(store, id) ? 0 : index_peek(store, id, &summary);

	return error && error != -ENOENT ? error : (int64_t)summary.bytes;
}

uint32_t store_partition_of(struct store *store, uint64_t id)
{
	struct copy_summary summary;

	return index_peek(store, id, &summary) ? PARTITION_DEFAULT : summary.partition;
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
