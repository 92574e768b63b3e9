/*
 * SIEVE (Zhang and others). A hit marks a file. A hand moves from the oldest file to the newest,
 * clears the marks that it passes, and evicts the first unmarked file. The files ahead of the hand
 * and those behind it are two queues, and policy_value says which queue is which.
 */
#include "queue.h"

static enum location ahead(const struct cache *cache)
{
	return cache->policy_value == 0 ? LOCATION_QUEUE : LOCATION_SECOND_QUEUE;
}

static enum location behind(const struct cache *cache)
{
	return cache->policy_value == 0 ? LOCATION_SECOND_QUEUE : LOCATION_QUEUE;
}

/* Past the newest file, the hand goes back to the oldest. */
static void wrap(struct cache *cache)
{
	if (!cache->locations[ahead(cache)].count)
		cache->policy_value = cache->policy_value == 0;
}

static void sieve_insert(struct cache *cache, struct entry *entry, enum location from)
{
	wrap(cache);
	queue_append(cache, entry, ahead(cache));
}

static void sieve_adopt(struct cache *cache, struct entry *entry)
{
	entry->mark = entry->count > 1;
	queue_append(cache, entry, ahead(cache));
}

static void sieve_hit(struct cache *cache, struct entry *entry)
{
	entry->mark = 1;
}

static struct entry *sieve_victim(struct cache *cache, const struct entry *ghost)
{
	for (;;) {
		struct entry *entry;

		wrap(cache);
		entry = queue_first(cache, ahead(cache));
		if (!entry->mark)
			return entry;
		entry->mark = 0;
		queue_move(cache, entry, behind(cache));
	}
}

const struct policy policy_sieve = {
	.name = "sieve",
	.locations = LOCATION_BIT(LOCATION_QUEUE) | LOCATION_BIT(LOCATION_SECOND_QUEUE),
	.insert = sieve_insert,
	.adopt = sieve_adopt,
	.hit = sieve_hit,
	.victim = sieve_victim,
};
