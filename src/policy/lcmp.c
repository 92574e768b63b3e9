/*
 * LCMP, after Li Xi's policy for Lustre: evicts by recency, with no list of all files in RAM. The
 * files that were requested in the current epoch are in an LRU queue. When the epoch ends they move
 * to the ledger, as levels.h describes. Eviction takes the ledger's oldest rows first.
 */
#include "entries.h"
#include "levels.h"
#include "queue.h"

/* This many files in RAM are moved to the ledger before the epoch ends. */
#define MAX_IN_RAM 16384

static void lcmp_insert(struct cache *cache, struct entry *entry, enum location from)
{
	queue_append(cache, entry, LOCATION_QUEUE);
}

static void lcmp_hit(struct cache *cache, struct entry *entry)
{
	queue_move(cache, entry, LOCATION_QUEUE);
}

/* cache_make_room() asks for a victim only after it has been through the ledger's rows. */
static struct entry *lcmp_victim(struct cache *cache, const struct entry *ghost)
{
	return queue_first(cache, LOCATION_QUEUE);
}

static int move_to_ledger(struct cache *cache, enum location location)
{
	struct entry *entry;
	int error = 0;

	while (!error && (entry = queue_first(cache, location)))
		error = levels_take(cache, entry);
	return error;
}

/* What the ledger refuses stays in RAM, and is offered again at the end of the next epoch. */
static void lcmp_age(struct cache *cache, bool epoch_is_over)
{
	if (!epoch_is_over && (cache->files < MAX_IN_RAM || cache->levels.refused))
		return;
	cache->levels.refused = move_to_ledger(cache, LOCATION_BUSY) < 0 ||
				move_to_ledger(cache, LOCATION_QUEUE) < 0;
	if (cache->slots > 2 * MAX_IN_RAM)
		entries_shrink(cache);
}

const struct policy policy_lcmp = {
	.name = "lcmp",
	.locations = LOCATION_BIT(LOCATION_QUEUE),
	.insert = lcmp_insert,
	.hit = lcmp_hit,
	.victim = lcmp_victim,
	.age = lcmp_age,
};
