/* Counts opens in all, by partition and by interval of time, and reports the store's counters. */
#include "counters.h"

#include <stdio.h>
#include <string.h>

#include "copy.h"
#include "store.h"

/* The disk's speed is averaged over at least this many bytes. */
#define SPEED_SAMPLE (256 * MIB)

static struct store_partition *find_partition(struct store_partitions *partitions, uint32_t tag)
{
	for (size_t i = 0; i < partitions->count; i++)
		if (partitions->list[i].tag == tag)
			return &partitions->list[i];
	return NULL;
}

void store_set_partitions(struct store *store, const uint32_t *tags, size_t count)
{
	struct store_partition fresh[PARTITIONS_MAX];

	assert_locked(&store->lock);
	assert(count <= PARTITIONS_MAX);
	for (size_t i = 0; i < count; i++) {
		const struct store_partition *old = find_partition(&store->partitions, tags[i]);

		fresh[i] = old ? *old : (struct store_partition){ .tag = tags[i] };
	}
	memcpy(store->partitions.list, fresh, count * sizeof(*fresh));
	store->partitions.count = count;
}

void counters_add_open(struct store *store, uint32_t tag, bool hit)
{
	struct store_partition *partition = find_partition(&store->partitions, tag);

	assert_locked(&store->lock);
	store->hits += hit;
	store->misses += !hit;
	if (partition) {
		partition->hits += hit;
		partition->misses += !hit;
	}
}

void copy_count_open(struct copy *copy, bool hit)
{
	lock_acquire(&copy->store->lock);
	counters_add_open(copy->store, copy->record.partition, hit);
	lock_release(&copy->store->lock);
}

void copy_count_fetched(struct copy *copy, uint64_t bytes)
{
	lock_acquire(&copy->store->lock);
	copy->store->fetched_bytes += bytes;
	lock_release(&copy->store->lock);
}

void store_count_access(struct store *store, const struct meta_access *access)
{
	assert_locked(&store->lock);
	intervals_add(&store->intervals, access->time, access->hit, access->size);
}

size_t store_intervals(struct store *store, struct history_interval intervals[HISTORY_INTERVALS])
{
	events_take_hits(store);
	return intervals_list(&store->intervals, intervals);
}

double store_take_disk_speed(struct store *store)
{
	struct disk_reads reads = store->disk_reads;

	assert_locked(&store->lock);
	if (reads.bytes < SPEED_SAMPLE)
		return 0;
	store->disk_reads = (struct disk_reads){ 0 };
	return (double)reads.bytes * SECOND / (double)MAX(reads.time, 1);
}

void store_stats_locked(struct store *store, struct store_stats *stats)
{
	events_take_hits(store);
	*stats = (struct store_stats){
		.hits = store->hits,
		.misses = store->misses,
		.fetched_bytes = store->fetched_bytes,
		.cached_bytes = store->space.used - store->space.trash_bytes,
		.cached_files = store->cached_files,
		.capacity_bytes = store->space.capacity,
		.pinned_bytes = store->pins.pinned_bytes,
		.pinned_files = store->pins.pinned_files,
		.evictions = store->evictions,
		.partitions = store->partitions,
	};
	(void)snprintf(stats->policy, sizeof(stats->policy), "%s", store->config.policy.name);
}

void store_stats(struct store *store, struct store_stats *stats)
{
	lock_acquire(&store->lock);
	store_stats_locked(store, stats);
	lock_release(&store->lock);
}
