#include <larder/model/chain.h>

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/sample.h>
#include <larder/base/util.h>

#include "nodes.h"
#include "trust.h"

/* A node's weights fade with each step from it, and with the time between those. */
#define KEPT_EACH_STEP	(31.0F / 32)
#define HALF_LIFE_HOURS (7 * 24)
#define HOUR		(3600 * SECOND)
#define LEAST_WEIGHT	1e-3F
#define MAX_STREAK	32
/* No file has more than this share of the steps from a hub. */
#define HUB_SHARE     0.4F
#define MAX_HOT_FILES 4 /* in a row */

struct chain {
	struct nodes nodes;
	struct trust trust;
};

struct chain *chain_create(void)
{
	struct chain *chain = calloc(1, sizeof(*chain));

	if (chain && nodes_init(&chain->nodes) < 0) {
		chain_destroy(chain);
		return NULL;
	}
	return chain;
}

void chain_destroy(struct chain *chain)
{
	if (!chain)
		return;
	nodes_finish(&chain->nodes);
	free(chain);
}

void chain_limit(struct chain *chain, uint32_t files)
{
	chain->nodes.most_room = MIN(files, CHAIN_MAX_FILES);
}

static int streak_after(int streak, bool known)
{
	return known ? MIN(MAX(streak, 0) + 1, MAX_STREAK) : MAX(MIN(streak, 0) - 1, -MAX_STREAK);
}

static void move(struct chain_cursor *cursor, uint64_t id)
{
	cursor->origin = (uint8_t)sample_hash(cursor->id);
	cursor->id = id;
	cursor->started = true;
}

/* Tests each edge against the step that was taken. Returns the reader's new streak. */
static int judge(struct chain *chain, const struct node *from, node_ref to,
		 const struct chain_cursor *cursor)
{
	bool known = false;

	if (from->total == 0)
		return MIN(cursor->streak, 0);
	for (const struct edge *edge = from->edges; edge < from->edges + NODE_EDGES; edge++) {
		if (edge->target)
			trust_learn(&chain->trust, from, edge, cursor, edge->target == to);
		known |= edge->target == to;
	}
	return streak_after(cursor->streak, known);
}

static void fade(struct node *node, int64_t time)
{
	uint32_t hour = MAX(time, 0) / HOUR;
	float kept = KEPT_EACH_STEP;

	if (hour > node->hour && node->total > 0)
		kept *= exp2f(-(float)(hour - node->hour) / HALF_LIFE_HOURS);
	node->hour = hour;
	node->total *= kept;
	for (struct edge *edge = node->edges; edge < node->edges + NODE_EDGES; edge++) {
		edge->weight *= kept;
		if (edge->weight < LEAST_WEIGHT)
			*edge = (struct edge){ 0 };
	}
}

/* The edge to `to`, or else the lightest, comes to the front with the weight of one more step. */
static void strengthen(struct node *node, node_ref to, uint8_t origin)
{
	struct edge *edges = node->edges, edge = { to, 1 };
	size_t index = 0;

	for (size_t i = 1; i < NODE_EDGES && edges[index].target != to; i++)
		if (edges[i].target == to || edges[i].weight <= edges[index].weight)
			index = i;
	if (edges[index].target == to)
		edge.weight += edges[index].weight;
	memmove(edges + 1, edges, index * sizeof(*edges));
	memmove(node->origins + 1, node->origins, index);
	edges[0] = edge;
	node->origins[0] = origin;
	node->total++;
}

static bool is_hub(const struct node *node)
{
	for (const struct edge *edge = node->edges; edge < node->edges + NODE_EDGES; edge++)
		if (edge->weight > HUB_SHARE * node->total)
			return false;
	return node->total > 0;
}

/* Of several hot files in a row only the last is a hub, and the others always lead to it. */
static bool leads_to_hub(const struct chain *chain, const struct node *node)
{
	for (int steps = 0; node && steps < MAX_HOT_FILES; steps++) {
		if (is_hub(node))
			return true;
		node = nodes_follow(&chain->nodes, node->edges[0].target);
	}
	return false;
}

/* Adds a file to the reader's recent ones. Returns whether the file was among them already. */
static bool note_recent(struct chain_cursor *cursor, uint64_t id)
{
	uint16_t hash = (uint16_t)sample_hash(id) | 1;
	bool found = false;

	for (size_t i = 0; i < CHAIN_RECENT; i++)
		found |= cursor->recent[i] == hash;
	memmove(cursor->recent + 1, cursor->recent, sizeof(cursor->recent) - sizeof(hash));
	cursor->recent[0] = hash;
	return found;
}

/* A hub that is passed over still learns what follows it, so that it can cease to be a hub. */
static void leave_hub(struct chain *chain, struct chain_cursor *cursor, int64_t time,
		      const struct node *to)
{
	struct node *hub = cursor->at_hub ? nodes_find(&chain->nodes, cursor->hub) : NULL;

	cursor->at_hub = false;
	if (!hub || hub == to)
		return;
	fade(hub, time);
	strengthen(hub, nodes_ref(&chain->nodes, to), (uint8_t)sample_hash(cursor->id));
}

void chain_step(struct chain *chain, struct chain_cursor *cursor, int64_t time, uint64_t id,
		uint64_t size)
{
	struct node *to = nodes_find(&chain->nodes, id), *from;

	if (to)
		to->requested = true;
	else
		to = nodes_add(&chain->nodes, id);
	to->size = MIN(size, NODE_MAX_SIZE);
	from = cursor->started ? nodes_find(&chain->nodes, cursor->id) : NULL;
	if (from == to)
		return;
	leave_hub(chain, cursor, time, to);
	if (note_recent(cursor, id) && leads_to_hub(chain, to)) {
		cursor->at_hub = true;
		cursor->hub = id;
		return;
	}
	if (from) {
		cursor->streak = judge(chain, from, nodes_ref(&chain->nodes, to), cursor);
		fade(from, time);
		strengthen(from, nodes_ref(&chain->nodes, to), cursor->origin);
	}
	move(cursor, id);
}

void chain_forget(struct chain *chain, uint64_t id)
{
	struct node *node = nodes_find(&chain->nodes, id);

	if (node)
		nodes_remove(&chain->nodes, node);
}

/*
 * The search below is Dijkstra's algorithm. The least sum of −log p is the greatest product of p,
 * so no logarithm is needed.
 */

struct path {
	const struct node *end;
	double probability;
	struct chain_cursor cursor; /* of a reader that has taken it */
};

struct search {
	const struct chain *chain;
	bool by_trust;
	double least;
	size_t settled, count; /* the settled paths come first, and then the frontier */
	struct path paths[1 + CHAIN_MAX_RESULTS * NODE_EDGES];
};

static void offer(struct search *search, struct path path)
{
	size_t i = 0;

	while (i < search->count && search->paths[i].end != path.end)
		i++;
	if (i == search->count)
		search->paths[search->count++] = path;
	else if (path.probability > search->paths[i].probability)
		search->paths[i] = path;
}

static void extend(struct search *search, struct path path)
{
	const struct node *node = path.end;

	for (const struct edge *edge = node->edges; edge < node->edges + NODE_EDGES; edge++) {
		struct path longer = path;

		if (!edge->target)
			continue;
		longer.probability *= search->by_trust ? trust_probability(&search->chain->trust,
									   node, edge, &path.cursor)
						       : edge->weight / node->total;
		if (longer.probability < search->least)
			continue;
		longer.end = nodes_follow(&search->chain->nodes, edge->target);
		if (!longer.end)
			continue;
		move(&longer.cursor, longer.end->id);
		longer.cursor.streak = streak_after(path.cursor.streak, true);
		offer(search, longer);
	}
}

static struct path settle_likeliest(struct search *search)
{
	struct path *first = &search->paths[search->settled], *best = first, path;

	for (struct path *other = first + 1; other < search->paths + search->count; other++)
		if (other->probability > best->probability)
			best = other;
	path = *best;
	*best = *first;
	*first = path;
	search->settled++;
	return path;
}

static size_t explore(const struct chain *chain, const struct chain_cursor *start, bool by_trust,
		      double least, struct chain_result *results, size_t most)
{
	struct path path = { nodes_find(&chain->nodes, start->id), 1, *start };
	struct search search; /* not zeroed: that would take longer than most searches */
	size_t found = 0;

	search.chain = chain;
	search.by_trust = by_trust;
	search.least = least;
	search.settled = search.count = 1;
	search.paths[0] = path;
	while (path.end && found < MIN(most, CHAIN_MAX_RESULTS)) {
		extend(&search, path);
		if (search.settled == search.count)
			break;
		path = settle_likeliest(&search);
		results[found++] =
			(struct chain_result){ path.end->id, path.end->size, path.probability };
	}
	return found;
}

size_t chain_next(const struct chain *chain, uint64_t id, struct chain_result *results, size_t most)
{
	return explore(chain, &(struct chain_cursor){ .id = id }, false, 0, results, most);
}

size_t chain_predict(const struct chain *chain, const struct chain_cursor *cursor, double least,
		     struct chain_result *results, size_t most)
{
	return cursor->started ? explore(chain, cursor, true, least, results, most) : 0;
}

void chain_save(const struct chain *chain, struct stream *stream)
{
	nodes_save(&chain->nodes, stream);
	trust_save(&chain->trust, stream);
}

int chain_load(struct chain *chain, struct stream *stream)
{
	nodes_load(&chain->nodes, stream);
	return trust_load(&chain->trust, stream);
}
