/* Which partition a copy is for, and how each partition is doing. */
#include "private.h"

#include <string.h>

void copy_set_partition(struct copy *copy, uint32_t tag)
{
	lock_acquire(&copy->store->lock);
	copy->record.partition = tag;
	lock_release(&copy->store->lock);
}

uint32_t partitions_tag_of(void *context, uint64_t id)
{
	struct store *store = context;
	struct holding holding;

	lock_acquire(&store->lock);
	int error = index_peek(store, id, &holding);
	lock_release(&store->lock);

	return error ? PARTITION_DEFAULT : holding.partition;
}

static struct store_partition *find(struct store_partitions *partitions, uint32_t tag)
{
	for (size_t i = 0; i < partitions->count; i++)
		if (partitions->list[i].held.tag == tag)
			return &partitions->list[i];
	return NULL;
}

void partitions_count_open(const struct copy *copy, bool hit)
{
	struct store_partition *partition = find(&copy->store->partitions, copy->record.partition);

	if (partition) {
		partition->hits += hit;
		partition->misses += !hit;
	}
}

void partitions_refresh(struct store *store)
{
	struct engine_partition held[PARTITIONS_MAX];
	struct store_partition fresh[PARTITIONS_MAX];
	size_t count = engine_partitions(store->keeper.engine, held);

	for (size_t i = 0; i < count; i++) {
		const struct store_partition *old = find(&store->partitions, held[i].tag);

		fresh[i] = old ? *old : (struct store_partition){ .hits = 0 };
		fresh[i].held = held[i];
	}
	memcpy(store->partitions.list, fresh, count * sizeof(*fresh));
	store->partitions.count = count;
}
