#include "trust.h"

#include <larder/base/util.h>

#define MEMORY	     256 /* trials */
#define PRIOR_TRIALS 2

/* Whether the reader's previous file is the origin of this edge, and of no other edge. */
static bool is_singled_out(const struct node *node, const struct edge *edge,
			   const struct chain_cursor *cursor)
{
	for (size_t i = 0; i < NODE_EDGES; i++) {
		bool same_way = node->edges[i].target && node->origins[i] == cursor->origin;

		if (same_way != (&node->edges[i] == edge))
			return false;
	}
	return true;
}

static size_t kind_of(const struct node *node, const struct edge *edge,
		      const struct chain_cursor *cursor)
{
	float share = edge->weight / node->total, total = node->total;
	int streak = cursor->streak;
	size_t by_streak = (streak > -4) + (streak > -2) + (streak > 0) + (streak > 1) +
			   (streak > 3) + (streak > 11);
	size_t by_evidence = (total > 1.5) + (total > 3) + (total > 7);
	size_t by_share =
		(share > 0.15) + (share > 0.3) + (share > 0.45) + (share > 0.65) + (share > 0.9);
	size_t kind = (by_streak * TRUST_EVIDENCE + by_evidence) * TRUST_SHARES + by_share;
	bool latest = edge == node->edges;

	return (kind * 2 + latest) * 2 + is_singled_out(node, edge, cursor);
}

/* The edge's share, discounted for scant evidence. A streak is evidence too, for or against. */
static double prior(const struct node *node, const struct edge *edge,
		    const struct chain_cursor *cursor)
{
	double evidence = node->total + (float)MAX(cursor->streak, 0);
	double share = edge->weight / node->total;

	if (is_singled_out(node, edge, cursor))
		share = (1 + share) / 2;
	return share * evidence / (evidence + 1) / MAX(-cursor->streak, 1);
}

double trust_probability(const struct trust *trust, const struct node *node,
			 const struct edge *edge, const struct chain_cursor *cursor)
{
	size_t kind = kind_of(node, edge, cursor);

	return (trust->kinds[kind].taken + PRIOR_TRIALS * prior(node, edge, cursor)) /
	       (trust->kinds[kind].tried + PRIOR_TRIALS);
}

void trust_learn(struct trust *trust, const struct node *node, const struct edge *edge,
		 const struct chain_cursor *cursor, bool taken)
{
	const float kept = 1 - 1.0F / MEMORY;
	size_t kind = kind_of(node, edge, cursor);
	float faded = trust->kinds[kind].taken * kept;

	trust->kinds[kind].tried = trust->kinds[kind].tried * kept + 1;
	/* Left to shrink for ever, it would become a slow subnormal number. */
	trust->kinds[kind].taken = (faded < 1e-6 ? 0 : faded) + (float)taken;
}

void trust_save(const struct trust *trust, struct stream *stream)
{
	for (size_t kind = 0; kind < ARRAY_SIZE(trust->kinds); kind++) {
		stream_put_double(stream, trust->kinds[kind].tried);
		stream_put_double(stream, trust->kinds[kind].taken);
	}
}

int trust_load(struct trust *trust, struct stream *stream)
{
	for (size_t kind = 0; kind < ARRAY_SIZE(trust->kinds); kind++) {
		double tried = stream_get_double(stream, 0, MEMORY + 1);

		trust->kinds[kind].tried = (float)tried;
		trust->kinds[kind].taken = (float)stream_get_double(stream, 0, tried);
	}
	return stream->error;
}
