/*
 * Low Inter-reference Recency Set (Jiang and Zhang), by bytes. Most of the cache holds LIR files,
 * which were reused after a short gap. The other files, called HIR, pass through a small queue and
 * are evicted first. A file becomes LIR if there is room, or if the gap between its requests, times
 * a margin, is shorter than the idle time of the stalest LIR file, which then becomes HIR.
 * Comparing clocks replaces the paper's stack.
 */
#include "lirs.h"

#include "queue.h"

static uint64_t lir_share(const struct cache *cache)
{
	const struct lirs_settings *settings = cache->policy->settings;

	return share_of(cache->capacity, 1 - settings->hir_share);
}

static bool qualifies_as_lir(const struct cache *cache, const struct entry *entry)
{
	const struct lirs_settings *settings = cache->policy->settings;
	const struct entry *stalest = queue_first(cache, LIRS_LIR);

	if (cache->locations[LIRS_LIR].bytes + entry->size <= lir_share(cache))
		return true;
	return stalest && (double)cache->gap * settings->margin <
				  (double)(cache->requested_bytes - stalest->seen_bytes);
}

void lirs_adopt(struct cache *cache, struct entry *entry)
{
	queue_append(cache, entry, LIRS_LIR);
	while (cache->locations[LIRS_LIR].bytes > lir_share(cache))
		queue_move(cache, queue_first(cache, LIRS_LIR), LIRS_HIR);
}

void lirs_insert(struct cache *cache, struct entry *entry, enum location from)
{
	if (qualifies_as_lir(cache, entry))
		lirs_adopt(cache, entry);
	else
		queue_append(cache, entry, LIRS_HIR);
}

void lirs_hit(struct cache *cache, struct entry *entry)
{
	bool is_lir = entry->location == LIRS_LIR;

	queue_remove(cache, entry);
	if (is_lir)
		lirs_adopt(cache, entry);
	else
		lirs_insert(cache, entry, LIRS_HIR);
}

static struct entry *lirs_victim(struct cache *cache, const struct entry *ghost)
{
	return queue_first(cache, LIRS_HIR) ?: queue_first(cache, LIRS_LIR);
}

const struct policy policy_lirs = {
	.name = "lirs",
	.locations = LIRS_LOCATIONS,
	.uses_history = true,
	.settings = &(const struct lirs_settings){ .hir_share = 0.1, .margin = 2 },
	.insert = lirs_insert,
	.adopt = lirs_adopt,
	.hit = lirs_hit,
	.victim = lirs_victim,
};
