/*
 * Adaptive Replacement Cache (Megiddo and Modha), with bytes where they count pages. The memo is
 * their p: the bytes that files requested only once should take.
 */
#include "queue.h"

#define ONCE	    PLACE_QUEUE	       /* T1 */
#define OFTEN	    PLACE_SECOND_QUEUE /* T2 */
#define ONCE_GHOST  PLACE_GHOST	       /* B1 */
#define OFTEN_GHOST PLACE_SECOND_GHOST /* B2 */

static double bytes_in(const struct cache *cache, enum place place)
{
	return (double)cache->places[place].bytes;
}

static void arc_insert(struct cache *cache, struct entry *entry, enum place from)
{
	queue_append(cache, entry, place_is_ghost(from) ? OFTEN : ONCE);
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
	bool once = ghost->place == ONCE_GHOST;
	double own = bytes_in(cache, ghost->place);
	double other = bytes_in(cache, once ? OFTEN_GHOST : ONCE_GHOST);
	double step = (double)ghost->size * MAX(other / MAX(own, 1), 1);

	/* A file that is requested again before it is admitted is no further evidence. */
	if (ghost->mark)
		return;
	ghost->mark = 1;
	cache->memo += once ? step : -step;
	cache->memo = MIN(MAX(cache->memo, 0), (double)cache->capacity);
}

static struct entry *arc_victim(struct cache *cache, const struct entry *ghost)
{
	struct entry *once = queue_first(cache, ONCE), *often = queue_first(cache, OFTEN);
	double excess = bytes_in(cache, ONCE) - cache->memo;

	if (!once || !often)
		return once ? once : often;
	if (excess > 0 || (excess == 0 && ghost && ghost->place == OFTEN_GHOST))
		return once;
	return often;
}

static enum place arc_ghost_place(const struct entry *entry)
{
	if (entry->place == ONCE || entry->place == OFTEN)
		return entry->place == ONCE ? ONCE_GHOST : OFTEN_GHOST;
	return entry->count > 1 ? OFTEN_GHOST : ONCE_GHOST;
}

static struct entry *arc_spare_ghost(struct cache *cache)
{
	double once = bytes_in(cache, ONCE) + bytes_in(cache, ONCE_GHOST);
	double often = bytes_in(cache, OFTEN) + bytes_in(cache, OFTEN_GHOST);
	double capacity = (double)cache->capacity;

	if (once > capacity && cache->places[ONCE_GHOST].count)
		return queue_first(cache, ONCE_GHOST);
	return once + often > 2 * capacity ? queue_first(cache, OFTEN_GHOST) : NULL;
}

const struct policy policy_arc = {
	.name = "arc",
	.places =
		PLACE_BIT(ONCE) | PLACE_BIT(OFTEN) | PLACE_BIT(ONCE_GHOST) | PLACE_BIT(OFTEN_GHOST),
	.insert = arc_insert,
	.adopt = arc_adopt,
	.hit = arc_hit,
	.ghost_hit = arc_ghost_hit,
	.victim = arc_victim,
	.ghost_place = arc_ghost_place,
	.spare_ghost = arc_spare_ghost,
};
