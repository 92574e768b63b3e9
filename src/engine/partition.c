#include "partition.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

struct cache *partition_create_cache(const struct partition *partition)
{
	const struct partition_host *host = &partition->host;
	struct cache *cache = cache_create(&partition->settings, host->evict, host->context);

	if (cache && host->ledger)
		cache_set_ledger(cache, host->ledger, partition->config.tag);
	return cache;
}

struct partition *partition_create(const struct cache_settings *settings,
				   const struct partition_host *host, uint32_t tag)
{
	struct partition *partition = calloc(1, sizeof(*partition));

	if (!partition)
		return NULL;
	partition->settings = *settings;
	partition->host = *host;
	partition->config.tag = tag;
	if (settings->versatile)
		partition->chooser = chooser_create(settings);
	if (partition->chooser)
		partition->settings.policy = chooser_leader(partition->chooser);
	if (partition->settings.policy)
		partition->cache = partition_create_cache(partition);
	if (!partition->cache) {
		partition_destroy(partition);
		return NULL;
	}
	return partition;
}

void partition_destroy(struct partition *partition)
{
	if (!partition)
		return;
	cache_destroy(partition->cache);
	chooser_destroy(partition->chooser);
	shards_destroy(partition->shards);
	free(partition);
}

int partition_configure(struct partition *partition, const struct cache_settings *settings)
{
	struct cache_settings own = *settings;
	struct chooser *chooser = NULL;

	if (settings->versatile) {
		chooser = partition->chooser ?: chooser_create(settings);
		if (!chooser)
			return -ENOMEM;
		own.policy = chooser_leader(chooser);
	}
	if (cache_configure(partition->cache, &own) < 0) {
		if (chooser != partition->chooser)
			chooser_destroy(chooser);
		return -ENOMEM;
	}
	if (chooser)
		chooser_configure(chooser, &own);
	else
		chooser_destroy(partition->chooser);
	partition->chooser = chooser;
	partition->settings = own;
	return 0;
}

static void follow_leader(struct partition *partition)
{
	struct cache_settings settings = partition->settings;

	settings.policy = chooser_leader(partition->chooser);
	if (cache_configure(partition->cache, &settings) == 0)
		partition->settings = settings;
	else
		chooser_set_leader(partition->chooser, partition->settings.policy);
}

void partition_follow(struct partition *partition, const struct policy *policy)
{
	if (!partition->chooser)
		return;
	chooser_set_leader(partition->chooser, policy);
	follow_leader(partition);
}

bool partition_access(struct partition *partition, uint64_t id, uint64_t size)
{
	if (partition->chooser &&
	    chooser_access(partition->chooser, id, size, cache_files(partition->cache)))
		follow_leader(partition);
	return cache_access(partition->cache, id, size);
}

uint64_t partition_make_room(struct partition *partition, uint64_t id, uint64_t bytes)
{
	uint64_t files = cache_files(partition->cache);
	uint64_t freed = cache_make_room(partition->cache, id, bytes);

	partition->evictions += files - cache_files(partition->cache);
	return freed;
}

bool partition_evict(struct partition *partition, uint64_t id)
{
	bool evicted = cache_evict(partition->cache, id);

	partition->evictions += evicted;
	return evicted;
}

int partition_admit(struct partition *partition, uint64_t id, uint64_t size)
{
	uint64_t before = cache_bytes(partition->cache);
	int error = cache_admit(partition->cache, id, size);

	if (partition->chooser && cache_bytes(partition->cache) != before)
		chooser_admit(partition->chooser, id, size, cache_files(partition->cache));
	return error;
}

void partition_forget(struct partition *partition, uint64_t id)
{
	cache_forget(partition->cache, id);
	if (partition->chooser)
		chooser_forget(partition->chooser, id);
}

int partition_move(struct partition *from, struct partition *to, uint64_t id)
{
	int error;

	assert(from != to);
	error = cache_admit(to->cache, id, cache_size_of(from->cache, id));
	if (!error)
		partition_forget(from, id);
	return error;
}
