/* Counting which listings and revalidations ahead were used, and which were wasted. */
#include "bursts.h"

#include <stdlib.h>

/* Ids are given out in a row, so those of one tree seldom share a slot. */
#define SLOTS 4093

/* Guarded by the tree's lock. */
struct outcomes {
	struct prefetch_outcomes counts[GUESS_KINDS];
	struct guess {
		uint64_t id;  /* of a node, or the key of a name; 0 if the slot is free */
		int64_t made; /* by clock_monotonic() */
	} open[GUESS_KINDS][SLOTS];
};

struct outcomes *outcomes_create(void)
{
	return calloc(1, sizeof(struct outcomes));
}

static bool is_open(const struct prefetch *prefetch, enum guess_kind kind)
{
	const struct prefetch_outcomes *counts = &prefetch->outcomes->counts[kind];

	assert_locked(tree_lock(prefetch->tree));
	return counts->issued > counts->used + counts->wasted;
}

static void note_guess(struct prefetch *prefetch, enum guess_kind kind, uint64_t id)
{
	struct outcomes *outcomes = prefetch->outcomes;
	struct guess *guess = &outcomes->open[kind][id % SLOTS];

	assert_locked(tree_lock(prefetch->tree));
	outcomes->counts[kind].issued++;
	outcomes->counts[kind].wasted += guess->id != 0;
	*guess = (struct guess){ id, clock_monotonic() };
}

static bool note_use(struct prefetch *prefetch, enum guess_kind kind, uint64_t id)
{
	struct outcomes *outcomes = prefetch->outcomes;
	struct guess *guess = &outcomes->open[kind][id % SLOTS];

	if (!is_open(prefetch, kind) || guess->id != id)
		return false;

	bool in_time = clock_monotonic() - guess->made < prefetch->ttl;

	outcomes->counts[kind].used += in_time;
	outcomes->counts[kind].wasted += !in_time;
	guess->id = 0;
	return in_time;
}

void outcomes_note_guess(struct prefetch *prefetch, enum guess_kind kind, const struct node *node)
{
	note_guess(prefetch, kind, node_id(node));
}

bool outcomes_note_use(struct prefetch *prefetch, enum guess_kind kind, const struct node *node)
{
	return note_use(prefetch, kind, node_id(node));
}

void outcomes_note_name_guess(struct prefetch *prefetch, const struct node *directory,
			      const char *name)
{
	note_guess(prefetch, GUESS_REVALIDATION, member_key(node_id(directory), name));
}

void outcomes_note_name_use(struct prefetch *prefetch, const struct node *directory,
			    const char *name)
{
	if (is_open(prefetch, GUESS_REVALIDATION))
		note_use(prefetch, GUESS_REVALIDATION, member_key(node_id(directory), name));
}

struct prefetch_outcomes outcomes_count(struct prefetch *prefetch, enum guess_kind kind)
{
	struct outcomes *outcomes = prefetch->outcomes;
	int64_t now = clock_monotonic();

	for (size_t i = 0; i < SLOTS && is_open(prefetch, kind); i++) {
		struct guess *guess = &outcomes->open[kind][i];

		if (guess->id && now - guess->made >= prefetch->ttl) {
			outcomes->counts[kind].wasted++;
			guess->id = 0;
		}
	}
	return outcomes->counts[kind];
}
