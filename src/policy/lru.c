/* Least Recently Used. */
#include "queue.h"

static void lru_insert(struct cache *cache, struct entry *entry, enum place from)
{
	queue_append(cache, entry, PLACE_QUEUE);
}

static void lru_hit(struct cache *cache, struct entry *entry)
{
	queue_move(cache, entry, PLACE_QUEUE);
}

static struct entry *lru_victim(struct cache *cache, const struct entry *ghost)
{
	return queue_first(cache, PLACE_QUEUE);
}

const struct policy policy_lru = {
	.name = "lru",
	.places = PLACE_BIT(PLACE_QUEUE),
	.insert = lru_insert,
	.hit = lru_hit,
	.victim = lru_victim,
};

/* The engine drops finished fans by itself. This is for when the live one does not fit. */
const struct policy policy_fan = {
	.name = "fan",
	.places = PLACE_BIT(PLACE_QUEUE),
	.insert = lru_insert,
	.hit = lru_hit,
	.victim = lru_victim,
};
