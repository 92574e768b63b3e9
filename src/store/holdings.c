/* Going through all that is cached, a batch at a time, so that no hit waits long for the lock. */
#include "private.h"

#include <sched.h>
#include <stdlib.h>

struct reading {
	struct store *store;
	struct holdings *batch;
	uint64_t evicted; /* its record may be on its way out */
};

static int take_record(void *context, uint64_t id, const struct meta_copy *record)
{
	const struct reading *reading = context;
	struct holdings *batch = reading->batch;

	if (batch->count == ARRAY_SIZE(batch->list)) {
		batch->next = id;
		return 1;
	}
	if (id != reading->evicted && !index_record_is_void(reading->store, id))
		batch->list[batch->count++] =
			(struct holding){ id, record->serial, record->bytes, record->partition };
	return 0;
}

int holdings_read(struct store *store, uint64_t from, struct holdings *batch)
{
	struct reading reading = { store, batch, store->index.deleting };

	batch->count = 0;
	batch->next = HOLDINGS_END;
	return meta_copy_scan(store->meta, from, take_record, &reading) < 0 ? -EIO : 0;
}

void holdings_pause(struct store *store)
{
	lock_release(&store->lock);
	sched_yield();
	lock_acquire(&store->lock);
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
		size_t larger = MAX(2 * list->capacity, HOLDINGS_BATCH);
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

int holdings_compare_ids(const void *a, const void *b)
{
	return (*(const uint64_t *)a > *(const uint64_t *)b) -
	       (*(const uint64_t *)a < *(const uint64_t *)b);
}

static void sort_once_each(struct id_list *list)
{
	size_t kept = 0;

	qsort(list->ids, list->count, sizeof(*list->ids), holdings_compare_ids);
	for (size_t i = 0; i < list->count; i++)
		if (!kept || list->ids[i] != list->ids[kept - 1])
			list->ids[kept++] = list->ids[i];
	list->count = kept;
}

/* A copy that is being written may lose its record, or gain one, while the others are read. */
ssize_t holdings_list(struct store *store, uint64_t **ids)
{
	struct id_list list = { .ids = NULL };
	struct holdings batch = { .next = 0 };

	lock_acquire(&store->lock);
	table_visit(&store->index.copies, append_if_unrecorded, &list);
	while (!list.error && batch.next != HOLDINGS_END) {
		list.error = holdings_read(store, batch.next, &batch);
		for (size_t i = 0; i < batch.count; i++)
			append(&list, batch.list[i].id);
		holdings_pause(store);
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
