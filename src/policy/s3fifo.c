/*
 * S3-FIFO (Yang and others). New files enter a small FIFO queue, with a tenth of the capacity. At
 * its front, a file with two hits moves to the main queue, and any other is evicted and leaves a
 * ghost. A file with a ghost enters the main queue directly. At the front of the main queue, a file
 * spends one hit to go round again, or is evicted. An entry's mark counts up to three hits.
 */
#include "queue.h"

#define SMALL LOCATION_QUEUE
#define MAIN  LOCATION_SECOND_QUEUE

#define MAX_MARK       3
#define PROMOTION_MARK 2

static uint64_t small_share(const struct cache *cache)
{
	return cache->capacity / 10;
}

static void s3fifo_insert(struct cache *cache, struct entry *entry, enum location from)
{
	queue_append(cache, entry, from == LOCATION_GHOST ? MAIN : SMALL);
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

		if (!entry || cache->locations[SMALL].bytes > small_share(cache)) {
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

static enum location s3fifo_ghost_location(const struct entry *entry)
{
	return entry->location == MAIN ? LOCATION_FREE : LOCATION_GHOST;
}

static struct entry *s3fifo_spare_ghost(struct cache *cache)
{
	if (cache->locations[LOCATION_GHOST].bytes <= cache->capacity - small_share(cache))
		return NULL;
	return queue_first(cache, LOCATION_GHOST);
}

const struct policy policy_s3fifo = {
	.name = "s3fifo",
	.locations = LOCATION_BIT(SMALL) | LOCATION_BIT(MAIN) | LOCATION_BIT(LOCATION_GHOST),
	.insert = s3fifo_insert,
	.adopt = s3fifo_adopt,
	.hit = s3fifo_hit,
	.victim = s3fifo_victim,
	.ghost_location = s3fifo_ghost_location,
	.spare_ghost = s3fifo_spare_ghost,
};
