/*
 * The common order: under auto, one order of eviction for the files of all partitions. auto weighs
 * each file by itself, which no division by LRU curves can match. So the common order picks the
 * victims, and a partition refuses them only while it is within its guarantee. Where no guarantee
 * is touched, the evictions are those of an undivided cache.
 *
 * Every file of the common order is in a partition too. The order is a struct partition for the
 * sake of its chooser, but is not among engine.partitions.
 */
#include "private.h"

#include <errno.h>

static bool is_guaranteed(const struct engine *engine, const struct partition *partition)
{
	return cache_bytes(partition->cache) <=
	       shares_left_by_prefetching(engine, partition, partition->claim.guaranteed);
}

/* The common order sets a refused file aside as busy, and offers it again from time to time. */
static int evict_from_holder(void *context, uint64_t id)
{
	struct engine *engine = context;
	struct partition *holder = members_holder(engine, id);

	if (!holder)
		return 0;
	return !is_guaranteed(engine, holder) && partition_evict(holder, id) ? 0 : -EBUSY;
}

int common_evict_member(void *context, uint64_t id)
{
	struct engine *engine = context;
	int error = engine->host.evict(engine->host.context, id);

	if (!error && engine->common && !engine->common_is_evicting)
		cache_forget(engine->common->cache, id);
	return error;
}

static bool is_ghost_or_held(void *engine, uint64_t id, bool cached)
{
	return !cached || members_holder(engine, id);
}

void common_configure(struct engine *engine)
{
	const struct partition_host host = { .context = engine, .evict = evict_from_holder };

	if (!engine->divided || !engine->settings.versatile) {
		partition_destroy(engine->common);
		engine->common = NULL;
	} else if (engine->common) {
		(void)partition_configure(engine->common, &engine->settings);
	} else {
		engine->common = partition_create(&engine->settings, &host, PARTITION_DEFAULT);
		common_reconcile(engine);
	}
}

/* The common order lacks files after a shortage of memory, and while lcmp's rows are left. */
static bool is_complete(const struct engine *engine)
{
	return cache_files(engine->common->cache) >= engine_member_files(engine);
}

void common_reconcile(struct engine *engine)
{
	if (!engine->common)
		return;
	cache_filter(engine->common->cache, is_ghost_or_held, engine);
	for (size_t i = 0; i < engine->partition_count && !is_complete(engine); i++)
		(void)cache_absorb(engine->common->cache, engine->partitions[i]->cache);
}

void common_access(struct engine *engine, const struct partition *holder, uint64_t id,
		   uint64_t size)
{
	if (engine->common && !partition_access(engine->common, id, size) &&
	    cache_holds(holder->cache, id))
		(void)cache_admit(engine->common->cache, id, cache_size_of(holder->cache, id));
}

/* This spares the common order a walk through all of its files, which would only be refused. */
static bool has_donor(const struct engine *engine)
{
	for (size_t i = 0; i < engine->partition_count; i++)
		if (!is_guaranteed(engine, engine->partitions[i]))
			return true;
	return false;
}

uint64_t common_make_room(struct engine *engine, uint64_t id, uint64_t bytes)
{
	uint64_t before = engine_bytes(engine), freed = 0;

	if (!engine->common || engine->program.has_value || !is_complete(engine))
		return 0;
	engine->common_is_evicting = true;
	while (freed < bytes && has_donor(engine) && partition_make_room(engine->common, id, 1))
		freed = before - engine_bytes(engine);
	engine->common_is_evicting = false;
	return freed;
}
