/*
 * A policy for repeated passes, in any order, over more data than fits, as in training a model. The
 * best strategy is to keep any fixed part of the data, which turns the cliff in LRU's miss-ratio
 * curve into a straight line. The algorithm is LIRS (see lirs.c), with so wide a margin that the
 * luck of a shuffle seldom displaces a LIR file.
 */
#include "lirs.h"
#include "queue.h"

/* If a LIR file must go, the one just read goes: this pass will not want it again. */
static struct entry *loop_victim(struct cache *cache, const struct entry *ghost)
{
	return queue_first(cache, LIRS_HIR) ?: queue_last(cache, LIRS_LIR);
}

const struct policy policy_loop = {
	.name = "loop",
	.locations = LIRS_LOCATIONS,
	.uses_history = true,
	.settings = &(const struct lirs_settings){ .hir_share = 0.01, .margin = 4 },
	.insert = lirs_insert,
	.adopt = lirs_adopt,
	.hit = lirs_hit,
	.victim = loop_victim,
};
