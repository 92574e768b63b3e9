/*
 * SIEVE (Zhang and others). A hand moves from the oldest file to the newest, unmarks those that
 * were hit and evicts the first that was not. The files ahead of the hand and those behind it are
 * two queues; the memo says which is which.
 */
#include "queue.h"

static enum place ahead(const struct cache *cache)
{
	return cache->memo == 0 ? PLACE_QUEUE : PLACE_SECOND_QUEUE;
}

static enum place behind(const struct cache *cache)
{
	return cache->memo == 0 ? PLACE_SECOND_QUEUE : PLACE_QUEUE;
}

/* Past the newest file, the hand goes back to the oldest. */
static void wrap(struct cache *cache)
{
	if (!cache->places[ahead(cache)].count)
		cache->memo = cache->memo == 0;
}

static void sieve_insert(struct cache *cache, struct entry *entry, enum place from)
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
	.places = PLACE_BIT(PLACE_QUEUE) | PLACE_BIT(PLACE_SECOND_QUEUE),
	.insert = sieve_insert,
	.adopt = sieve_adopt,
	.hit = sieve_hit,
	.victim = sieve_victim,
};
