/*
 * LCMP, after Li Xi's policy for Lustre: recency, with no list of all files in RAM. The files that
 * were requested in this epoch are a queue. At its end they go down into the levels of levels.h.
 */
#include "entries.h"
#include "levels.h"
#include "queue.h"

/* So many files end an epoch early. */
#define MAX_IN_RAM 16384

static void lcmp_insert(struct cache *cache, struct entry *entry, enum place from)
{
	queue_append(cache, entry, PLACE_QUEUE);
}

static void lcmp_hit(struct cache *cache, struct entry *entry)
{
	queue_move(cache, entry, PLACE_QUEUE);
}

/* Only once the levels are empty. */
static struct entry *lcmp_victim(struct cache *cache, const struct entry *ghost)
{
	return queue_first(cache, PLACE_QUEUE);
}

static int send_down(struct cache *cache, enum place place)
{
	struct entry *entry;
	int error = 0;

	while (!error && (entry = queue_first(cache, place)))
		error = levels_take(cache, entry);
	return error;
}

/* What the ledger refuses stays in RAM, and is offered again at the end of the next epoch. */
static void lcmp_age(struct cache *cache, bool epoch_is_over)
{
	if (!epoch_is_over && (cache->files < MAX_IN_RAM || cache->levels.refused))
		return;
	cache->levels.refused =
		send_down(cache, PLACE_BUSY) < 0 || send_down(cache, PLACE_QUEUE) < 0;
	if (cache->slots > 2 * MAX_IN_RAM)
		entries_shrink(cache);
}

const struct policy policy_lcmp = {
	.name = "lcmp",
	.places = PLACE_BIT(PLACE_QUEUE),
	.insert = lcmp_insert,
	.hit = lcmp_hit,
	.victim = lcmp_victim,
	.age = lcmp_age,
};
