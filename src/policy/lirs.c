/*
 * Low Inter-reference Recency Set (Jiang and Zhang), by bytes. Most of the cache holds settled
 * files, and the others pass through a trial queue. A file settles when it comes back in less time
 * than the stalest settled file has been waiting. Comparing clocks does the work of their stack.
 */
#include "lirs.h"

#include "queue.h"

static uint64_t settled_share(const struct cache *cache)
{
	const struct lirs_settings *settings = cache->policy->settings;

	return share_of(cache->capacity, 1 - settings->trial_share);
}

static bool deserves_to_settle(const struct cache *cache, const struct entry *entry)
{
	const struct lirs_settings *settings = cache->policy->settings;
	const struct entry *stalest = queue_first(cache, LIRS_SETTLED);

	if (cache->places[LIRS_SETTLED].bytes + entry->size <= settled_share(cache))
		return true;
	return stalest && (double)cache->gap * settings->margin <
				  (double)(cache->requested_bytes - stalest->seen_bytes);
}

void lirs_adopt(struct cache *cache, struct entry *entry)
{
	queue_append(cache, entry, LIRS_SETTLED);
	while (cache->places[LIRS_SETTLED].bytes > settled_share(cache))
		queue_move(cache, queue_first(cache, LIRS_SETTLED), LIRS_TRIAL);
}

void lirs_insert(struct cache *cache, struct entry *entry, enum place from)
{
	if (deserves_to_settle(cache, entry))
		lirs_adopt(cache, entry);
	else
		queue_append(cache, entry, LIRS_TRIAL);
}

void lirs_hit(struct cache *cache, struct entry *entry)
{
	bool settled = entry->place == LIRS_SETTLED;

	queue_remove(cache, entry);
	if (settled)
		lirs_adopt(cache, entry);
	else
		lirs_insert(cache, entry, LIRS_TRIAL);
}

static struct entry *lirs_victim(struct cache *cache, const struct entry *ghost)
{
	return queue_first(cache, LIRS_TRIAL) ?: queue_first(cache, LIRS_SETTLED);
}

const struct policy policy_lirs = {
	.name = "lirs",
	.places = LIRS_PLACES,
	.uses_history = true,
	.settings = &(const struct lirs_settings){ .trial_share = 0.1, .margin = 2 },
	.insert = lirs_insert,
	.adopt = lirs_adopt,
	.hit = lirs_hit,
	.victim = lirs_victim,
};
