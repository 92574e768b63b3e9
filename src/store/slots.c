/* The set of cached files, and which of their records are in RAM. */
#include "private.h"

#include <stdlib.h>

#define MAX_IDLE_COPIES 16384

struct slot *slot_find(const struct store *store, uint64_t id)
{
	struct table_link *link = table_find(&store->slots, id);

	return link ? container_of(link, struct slot, link) : NULL;
}

struct slot *slot_add(struct store *store, uint64_t id, uint64_t serial, uint64_t bytes)
{
	struct slot *slot = malloc(sizeof(*slot));

	if (!slot)
		return NULL;
	*slot = (struct slot){ .serial = serial, .bytes = bytes };
	table_insert(&store->slots, &slot->link, id);
	store->space.used += bytes;
	store->cached_files += bytes > 0;
	return slot;
}

static struct copy *copy_create(struct store *store, struct slot *slot,
				const struct meta_copy *record)
{
	struct copy *copy = malloc(sizeof(*copy));

	if (!copy)
		return NULL;
	*copy = (struct copy){
		.store = store,
		.id = slot->link.key,
		.slot = slot,
		.users = 1,
		.io = PTHREAD_MUTEX_INITIALIZER,
		.record = *record,
		.reported_bytes = record->bytes,
		.fetched = PTHREAD_COND_INITIALIZER,
	};
	list_init(&copy->link);
	list_init(&copy->fetches);
	list_init(&copy->sweep_link);
	for (uint64_t index = 0; index < record->chunk_count; index++) {
		if (!copy_has(copy, index))
			continue;
		copy->present++;
		copy->extent = chunk_start(index) + chunk_length(index, copy_size(copy));
	}
	slot->copy = copy;
	return copy;
}

static void copy_free(struct copy *copy)
{
	if (copy->slot)
		copy->slot->copy = NULL;
	list_remove(&copy->link);
	pthread_mutex_destroy(&copy->io);
	pthread_cond_destroy(&copy->fetched);
	free(copy->record.checksums);
	free(copy);
}

static void free_idle(struct store *store, struct copy *copy)
{
	store->idle_count--;
	copy_free(copy);
}

static void remove_slot(struct store *store, struct slot *slot)
{
	store->cached_files -= slot->bytes > 0;
	table_remove(&store->slots, &slot->link);
	free(slot);
}

void slot_drop(struct store *store, struct slot *slot)
{
	if (slot->bytes)
		events_post_size(store, slot->link.key);
	slot_evict(store, slot);
}

void slot_evict(struct store *store, struct slot *slot)
{
	struct copy *copy = slot->copy;
	struct disk_file file = { .id = slot->link.key, .serial = slot->serial };

	if (!copy || copy->recorded)
		meta_copy_delete(store->meta, file.id);
	if (copy && copy->users) {
		copy->slot = NULL;
		copy->recorded = false;
		list_append(&store->dropped, &copy->link);
	} else {
		if (copy)
			free_idle(store, copy);
		space_discard(store, &file, slot->bytes);
	}
	remove_slot(store, slot);
}

/* The slot is the truth: a record that differs from it has missed a write. */
static bool record_fits(const struct meta_copy *record, const struct slot *slot)
{
	return record->serial == slot->serial && record->bytes == slot->bytes &&
	       record->chunk_count <= chunk_count(record->version.size);
}

static int load_copy(struct store *store, struct slot *slot)
{
	struct meta_copy record;
	int error = meta_copy_get(store->meta, slot->link.key, &record);

	if (error)
		return error;
	if (!record_fits(&record, slot))
		error = -EUCLEAN;
	else if (!copy_create(store, slot, &record))
		error = -ENOMEM;
	if (error)
		free(record.checksums);
	else
		slot->copy->recorded = true;
	return error;
}

int slot_use(struct store *store, struct slot *slot, struct copy **copy)
{
	if (!slot->copy) {
		int error = load_copy(store, slot);

		if (error)
			return error;
	} else if (slot->copy->users++ == 0) {
		list_remove(&slot->copy->link);
		store->idle_count--;
	}
	*copy = slot->copy;
	return 0;
}

int slot_use_new(struct store *store, uint64_t id, const struct version *version,
		 struct copy **copy)
{
	uint64_t serial = meta_new_id(store->meta);
	struct meta_copy record = { .serial = serial, .verified = serial, .version = *version };
	struct slot *slot = slot_add(store, id, serial, 0);

	if (!slot)
		return -ENOMEM;
	*copy = copy_create(store, slot, &record);
	if (*copy)
		return 0;
	remove_slot(store, slot);
	return -ENOMEM;
}

void slot_unuse(struct copy *copy)
{
	struct store *store = copy->store;
	struct slot *slot = copy->slot;

	if (--copy->users)
		return;
	if (!slot) {
		struct disk_file file = copy_file(copy);

		if (copy->record.bytes)
			space_discard(store, &file, copy->record.bytes);
		copy_free(copy);
	} else if (!slot->bytes) {
		copy_free(copy);
		remove_slot(store, slot);
	} else {
		list_append(&store->idle, &copy->link);
		if (++store->idle_count > MAX_IDLE_COPIES)
			free_idle(store, list_first(&store->idle, struct copy, link));
	}
}

static void collect_id(struct table_link *link, void *context)
{
	uint64_t **next = context;

	if (container_of(link, struct slot, link)->bytes)
		*(*next)++ = link->key;
}

ssize_t slots_list(struct store *store, uint64_t **ids)
{
	uint64_t *next = calloc(store->slots.count + 1, sizeof(*next));

	if (!next)
		return -ENOMEM;
	*ids = next;
	table_visit(&store->slots, collect_id, &next);
	return next - *ids;
}

static void free_slot(struct table_link *link, void *context)
{
	struct slot *slot = container_of(link, struct slot, link);

	if (slot->copy)
		copy_free(slot->copy);
	free(slot);
}

void slots_finish(struct store *store)
{
	table_visit(&store->slots, free_slot, NULL);
	table_finish(&store->slots);
}
