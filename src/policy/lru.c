/* Least Recently Used: a request moves a file to the end of a queue, and the front is evicted. */
#include "queue.h"

static void lru_insert(struct cache *cache, struct entry *entry, enum location from)
{
	queue_append(cache, entry, LOCATION_QUEUE);
}

static void lru_hit(struct cache *cache, struct entry *entry)
{
	queue_move(cache, entry, LOCATION_QUEUE);
}

static struct entry *lru_victim(struct cache *cache, const struct entry *ghost)
{
	return queue_first(cache, LOCATION_QUEUE);
}

const struct policy policy_lru = {
	.name = "lru",
	.locations = LOCATION_BIT(LOCATION_QUEUE),
	.insert = lru_insert,
	.hit = lru_hit,
	.victim = lru_victim,
};

/*
 * The engine expires finished fans itself (see engine/fan.c). LRU picks the victims when the
 * current fan does not fit.
 */
const struct policy policy_fan = {
	.name = "fan",
	.locations = LOCATION_BIT(LOCATION_QUEUE),
	.insert = lru_insert,
	.hit = lru_hit,
	.victim = lru_victim,
};
