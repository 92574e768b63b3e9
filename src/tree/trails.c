/*
 * Following readers who go through files in an order. A trail is known by where it has got to, and
 * not by who reads, so it may be one program, a pool of threads or a process for each file.
 */
#include "scout.h"

#include <stdlib.h>
#include <string.h>

#define MAX_TRAILS 32
/* A trail that has shown no order yet is forgotten after so many other reads. */
#define NEW_TRAIL_LIFE 8
/*
 * A trail gains credit for each step, and loses some for each read near it that no trail explains:
 * random reads hit a step now and then. Each step beyond trust doubles the files ahead.
 */
#define STEP_CREDIT	2
#define TRUSTED		(2 * STEP_CREDIT)
#define MAX_CREDIT	(8 * STEP_CREDIT)
#define FIRST_AHEAD	8
#define MAX_AHEAD	64
#define MAX_BYTES_AHEAD (256 * MIB)
/* Every cold read starts a trail, so one that has shown no order yet must be cheap. */
#define SHORT_WALK 6
#define LONG_WALK  256
/* Names in a row that rise, before a directory is listed just to see if they are in order. */
#define RISES_TO_LIST 2

struct trail {
	struct node *last; /* that was read; NULL if the trail is free */
	struct node *top;  /* the lowest directory that holds all its files */
	uint64_t used;	   /* the count of reads at the time */
	unsigned credit, rises;
	unsigned orders; /* a bit for each that its latest steps fit */

	/* The files that have been suggested and not yet read, in order. */
	struct suggestion {
		uint64_t id, size;
	} ahead[MAX_AHEAD];
	size_t ahead_count;
	struct node *front; /* the last of them, or NULL */
	/* What would be the next step in each order: the next file, and the next cold one. */
	uint64_t next[ORDERS][2];
};

struct trails {
	struct trail trails[MAX_TRAILS];
	uint64_t reads;
};

struct trails *trails_create(void)
{
	return calloc(1, sizeof(struct trails));
}

static void hold(struct node **place, struct node *node)
{
	struct node *old = *place;

	*place = node ? node_get(node) : NULL;
	node_put(old);
}

static void clear(struct trail *trail)
{
	node_put(trail->last);
	node_put(trail->top);
	node_put(trail->front);
	*trail = (struct trail){ 0 };
}

void trails_destroy(struct trails *trails)
{
	for (size_t i = 0; trails && i < MAX_TRAILS; i++)
		clear(&trails->trails[i]);
	free(trails);
}

static struct node *parent_of(const struct node *node)
{
	return node && node_name(node) ? node_name(node)->parent : NULL;
}

static bool is_below(const struct node *node, const struct node *directory)
{
	while (node && node != directory)
		node = parent_of(node);
	return node;
}

/* With what is known already: a wrong trail must cost the backing mount nothing. */
static void look_around(struct trail *trail)
{
	for (enum order order = 0; order < ORDERS; order++) {
		struct walk walk = { .order = order,
				     .max_moves = trail->credit ? LONG_WALK : SHORT_WALK };
		struct node *next = walk_next(trail->last, &walk);

		trail->next[order][0] = trail->next[order][1] = next ? next->id : 0;
		if (next && !trail->ahead_count && !walk_is_cold(next)) {
			walk.only_cold = true;
			hold(&next, NULL);
			next = walk_next(trail->last, &walk);
			trail->next[order][1] = next ? next->id : 0;
		}
		node_put(next);
	}
}

static unsigned orders_leading_to(const struct trail *trail, uint64_t id)
{
	unsigned orders = 0;

	for (enum order order = 0; order < ORDERS; order++)
		if (trail->next[order][0] == id || trail->next[order][1] == id)
			orders |= 1U << order;
	return orders;
}

static ssize_t position_ahead(const struct trail *trail, uint64_t id)
{
	for (size_t i = 0; i < trail->ahead_count; i++)
		if (trail->ahead[i].id == id)
			return (ssize_t)i;
	return -1;
}

static void suggest_more(struct trail *trail)
{
	struct tree *tree = trail->last->tree;
	const struct walk walk = { .order = __builtin_ctz(trail->orders),
				   .top = trail->top,
				   .may_list = true,
				   .max_moves = LONG_WALK,
				   .only_cold = true };
	size_t most = MIN(FIRST_AHEAD << (trail->credit - TRUSTED) / STEP_CREDIT, MAX_AHEAD);
	uint64_t room = MIN(prefetch_room(tree->store).capacity / 8, MAX_BYTES_AHEAD);
	uint64_t bytes = 0;

	for (size_t i = 0; i < trail->ahead_count; i++)
		bytes += trail->ahead[i].size;
	while (trail->ahead_count < most && bytes < room) {
		struct node *next =
			walk_next(trail->ahead_count ? trail->front : trail->last, &walk);

		if (!next)
			break;

		uint64_t size = next->record.attributes.st_size;

		node_put(trail->front);
		trail->front = next;
		trail->ahead[trail->ahead_count++] = (struct suggestion){ next->id, size };
		bytes += size;
		reach_remember(next);
		prefetch_suggest(tree->store, next->id, size, ENGINE_BY_STREAM);
	}
}

/* Threads of a pool finish out of turn, so only what is far behind counts as passed over. */
static void drop_read(struct trail *trail, size_t position)
{
	size_t passed = position > MAX_AHEAD / 4 ? position - MAX_AHEAD / 4 : 0;

	memmove(trail->ahead + position, trail->ahead + position + 1,
		(--trail->ahead_count - position) * sizeof(*trail->ahead));
	trail->ahead_count -= passed;
	memmove(trail->ahead, trail->ahead + passed, trail->ahead_count * sizeof(*trail->ahead));
}

static void take_step(struct trail *trail, struct node *node)
{
	unsigned orders = orders_leading_to(trail, node->id);
	ssize_t position = position_ahead(trail, node->id);
	unsigned before = trail->orders;

	if (orders)
		trail->orders = orders & before ? orders & before : orders;
	/* What lies ahead was chosen for the order that was first among those that fitted. */
	if (before && __builtin_ctz(before) != __builtin_ctz(trail->orders))
		trail->ahead_count = 0;
	else if (position >= 0)
		drop_read(trail, position);
	trail->credit = MIN(trail->credit + STEP_CREDIT, MAX_CREDIT);
	hold(&trail->last, node);
	while (parent_of(trail->top) && !is_below(node, trail->top))
		hold(&trail->top, parent_of(trail->top));
	if (trail->credit >= TRUSTED)
		suggest_more(trail);
	look_around(trail);
}

static struct trail *find_follower(struct trails *trails, const struct node *node)
{
	struct trail *best = NULL;

	for (struct trail *trail = trails->trails; trail < trails->trails + MAX_TRAILS; trail++) {
		if (!trail->credit && trails->reads - trail->used > NEW_TRAIL_LIFE)
			clear(trail);
		if (trail->last && (!best || trail->credit > best->credit) &&
		    (position_ahead(trail, node->id) >= 0 || orders_leading_to(trail, node->id)))
			best = trail;
	}
	return best;
}

static struct trail *latest_in(struct trails *trails, const struct node *directory)
{
	struct trail *latest = NULL;

	for (struct trail *trail = trails->trails; trail < trails->trails + MAX_TRAILS; trail++)
		if (parent_of(trail->last) == directory && (!latest || trail->used > latest->used))
			latest = trail;
	return latest;
}

static unsigned count_rises(struct trails *trails, const struct node *node)
{
	const struct trail *before = latest_in(trails, parent_of(node));

	if (!before)
		return 0;

	const char *earlier = node_name(before->last)->text;
	const char *name = node_name(node)->text;

	return strcmp(earlier, name) < 0 || strverscmp(earlier, name) < 0 ? before->rises + 1 : 0;
}

static void discredit(struct trails *trails, const struct node *stray)
{
	for (struct trail *trail = trails->trails; trail < trails->trails + MAX_TRAILS; trail++)
		if (trail->credit && is_below(stray, trail->top) && --trail->credit == 0)
			clear(trail);
}

static void start_trail(struct trails *trails, struct node *node, unsigned rises)
{
	struct trail *oldest = trails->trails;

	for (struct trail *trail = trails->trails; trail < trails->trails + MAX_TRAILS; trail++)
		if (trail->used < oldest->used)
			oldest = trail;
	clear(oldest);
	hold(&oldest->last, node);
	hold(&oldest->top, parent_of(node));
	oldest->used = trails->reads;
	oldest->rises = rises;
	look_around(oldest);
}

/* A directory may have been listed since a trail last looked, or may be worth listing now. */
static struct trail *find_by_looking_again(struct trails *trails, struct node *node, unsigned rises)
{
	struct node *directory = node_get(parent_of(node));

	if (rises >= RISES_TO_LIST)
		relist_if_unknown(directory, false);
	for (struct trail *trail = trails->trails; trail < trails->trails + MAX_TRAILS; trail++)
		if (trail->last && trails->reads - trail->used <= NEW_TRAIL_LIFE &&
		    (!trail->next[ORDER_BY_NAME][0] || !trail->next[ORDER_FILES_FIRST][0]) &&
		    (trail->credit || trail->used + 1 == trails->reads ||
		     parent_of(trail->last) == directory))
			look_around(trail);
	node_put(directory);
	return find_follower(trails, node);
}

bool trails_note_read(struct trails *trails, struct node *node)
{
	trails->reads++;

	unsigned rises = count_rises(trails, node);
	struct trail *trail = find_follower(trails, node);

	if (!trail)
		trail = find_by_looking_again(trails, node, rises);
	if (!node_name(node))
		return false;
	if (!trail) {
		discredit(trails, node);
		start_trail(trails, node, rises);
		return false;
	}
	trail->used = trails->reads;
	trail->rises = rises;
	take_step(trail, node);
	return trail->credit >= TRUSTED;
}
