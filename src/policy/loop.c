/*
 * For passes over more data than fits, in any order, as training does. The best is to hold
 * on to any one part, which turns LRU's cliff into a straight line. This is LIRS, with so wide a
 * margin that the luck of a shuffle seldom displaces a settled file.
 */
#include "lirs.h"
#include "queue.h"

/* If a settled file must go, it is the one just read: this pass will not want it again. */
static struct entry *loop_victim(struct cache *cache, const struct entry *ghost)
{
	return queue_first(cache, LIRS_TRIAL) ?: queue_last(cache, LIRS_SETTLED);
}

const struct policy policy_loop = {
	.name = "loop",
	.places = LIRS_PLACES,
	.uses_history = true,
	.settings = &(const struct lirs_settings){ .trial_share = 0.01, .margin = 4 },
	.insert = lirs_insert,
	.adopt = lirs_adopt,
	.hit = lirs_hit,
	.victim = loop_victim,
};
