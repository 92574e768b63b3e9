/*
 * S3-FIFO (Yang and others). New files pass through a small queue, and only those that are hit
 * there, or come back soon after, reach the main one. A mark counts hits.
 */
#include "queue.h"

#define SMALL PLACE_QUEUE
#define MAIN  PLACE_SECOND_QUEUE

#define MAX_MARK       3
#define PROMOTION_MARK 2

static uint64_t small_share(const struct cache *cache)
{
	return cache->capacity / 10;
}

static void s3fifo_insert(struct cache *cache, struct entry *entry, enum place from)
{
	queue_append(cache, entry, from == PLACE_GHOST ? MAIN : SMALL);
}

static void s3fifo_adopt(struct cache *cache, struct entry *entry)
{
	queue_append(cache, entry, entry->count > 1 ? MAIN : SMALL);
}

static void s3fifo_hit(struct cache *cache, struct entry *entry)
{
	entry->mark += entry->mark < MAX_MARK;
}

/* Each move uses up a hit, so the loop is constant time on average. */
static struct entry *s3fifo_victim(struct cache *cache, const struct entry *ghost)
{
	for (;;) {
		struct entry *entry = queue_first(cache, MAIN);

		if (!entry || cache->places[SMALL].bytes > small_share(cache)) {
			entry = queue_first(cache, SMALL);
			if (entry->mark < PROMOTION_MARK)
				return entry;
			entry->mark = 0;
		} else if (entry->mark) {
			entry->mark--;
		} else {
			return entry;
		}
		queue_move(cache, entry, MAIN);
	}
}

static enum place s3fifo_ghost_place(const struct entry *entry)
{
	return entry->place == MAIN ? PLACE_FREE : PLACE_GHOST;
}

static struct entry *s3fifo_spare_ghost(struct cache *cache)
{
	if (cache->places[PLACE_GHOST].bytes <= cache->capacity - small_share(cache))
		return NULL;
	return queue_first(cache, PLACE_GHOST);
}

const struct policy policy_s3fifo = {
	.name = "s3fifo",
	.places = PLACE_BIT(SMALL) | PLACE_BIT(MAIN) | PLACE_BIT(PLACE_GHOST),
	.insert = s3fifo_insert,
	.adopt = s3fifo_adopt,
	.hit = s3fifo_hit,
	.victim = s3fifo_victim,
	.ghost_place = s3fifo_ghost_place,
	.spare_ghost = s3fifo_spare_ghost,
};
