/*
 * Adaptive Replacement Cache (Megiddo and Modha), counting bytes where the paper counts pages.
 * Files that were requested once and files that were requested again are in two LRU queues, each
 * with a queue of ghosts. policy_value is the paper's p, the target size of the first queue. A
 * request for a ghost moves that target in favour of the ghost's queue. The victim is the oldest
 * file of the first queue if that queue is above its target, and otherwise of the second.
 */
#include "queue.h"

#define ONCE	    LOCATION_QUEUE	  /* T1 */
#define OFTEN	    LOCATION_SECOND_QUEUE /* T2 */
#define ONCE_GHOST  LOCATION_GHOST	  /* B1 */
#define OFTEN_GHOST LOCATION_SECOND_GHOST /* B2 */

static double bytes_in(const struct cache *cache, enum location location)
{
	return (double)cache->locations[location].bytes;
}

static void arc_insert(struct cache *cache, struct entry *entry, enum location from)
{
	queue_append(cache, entry, location_is_ghost(from) ? OFTEN : ONCE);
}

static void arc_adopt(struct cache *cache, struct entry *entry)
{
	queue_append(cache, entry, entry->count > 1 ? OFTEN : ONCE);
}

static void arc_hit(struct cache *cache, struct entry *entry)
{
	queue_move(cache, entry, OFTEN);
}

static void arc_ghost_hit(struct cache *cache, struct entry *ghost)
{
	bool once = ghost->location == ONCE_GHOST;
	double own = bytes_in(cache, ghost->location);
	double other = bytes_in(cache, once ? OFTEN_GHOST : ONCE_GHOST);
	double step = (double)ghost->size * MAX(other / MAX(own, 1), 1);

	/* A file that is requested again before it is admitted is no further evidence. */
	if (ghost->mark)
		return;
	ghost->mark = 1;
	cache->policy_value += once ? step : -step;
	cache->policy_value = MIN(MAX(cache->policy_value, 0), (double)cache->capacity);
}

static struct entry *arc_victim(struct cache *cache, const struct entry *ghost)
{
	struct entry *once = queue_first(cache, ONCE), *often = queue_first(cache, OFTEN);
	double excess = bytes_in(cache, ONCE) - cache->policy_value;

	if (!once || !often)
		return once ? once : often;
	if (excess > 0 || (excess == 0 && ghost && ghost->location == OFTEN_GHOST))
		return once;
	return often;
}

static enum location arc_ghost_location(const struct entry *entry)
{
	if (entry->location == ONCE || entry->location == OFTEN)
		return entry->location == ONCE ? ONCE_GHOST : OFTEN_GHOST;
	return entry->count > 1 ? OFTEN_GHOST : ONCE_GHOST;
}

static struct entry *arc_spare_ghost(struct cache *cache)
{
	double once = bytes_in(cache, ONCE) + bytes_in(cache, ONCE_GHOST);
	double often = bytes_in(cache, OFTEN) + bytes_in(cache, OFTEN_GHOST);
	double capacity = (double)cache->capacity;

	if (once > capacity && cache->locations[ONCE_GHOST].count)
		return queue_first(cache, ONCE_GHOST);
	return once + often > 2 * capacity ? queue_first(cache, OFTEN_GHOST) : NULL;
}

const struct policy policy_arc = {
	.name = "arc",
	.locations = LOCATION_BIT(ONCE) | LOCATION_BIT(OFTEN) | LOCATION_BIT(ONCE_GHOST) |
		     LOCATION_BIT(OFTEN_GHOST),
	.insert = arc_insert,
	.adopt = arc_adopt,
	.hit = arc_hit,
	.ghost_hit = arc_ghost_hit,
	.victim = arc_victim,
	.ghost_location = arc_ghost_location,
	.spare_ghost = arc_spare_ghost,
};
