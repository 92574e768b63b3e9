/*
 * The saved start-up sets: which slots they are in, and which set a name was last used with. The
 * members themselves stay in the database until a set is replayed.
 */
#include "bursts.h"

#include <stdlib.h>

#define SLOTS 128
/* Bursts that never recur, such as a backup's, take turns in the remaining slots. */
#define MAX_RECURRED (SLOTS - SLOTS / 4)
#define INDEX_SIZE   (1 << 17)

struct startup_sets {
	struct meta *meta;
	struct slot {
		int64_t saved; /* 0 if the slot is free */
		bool recurred;
	} slots[SLOTS];
	/* Direct-mapped by key. A member that loses its place can no longer start a replay. */
	struct index_entry {
		uint32_t tag : 24; /* the top bits of the key */
		uint32_t slot : 8; /* plus 1; 0 if the entry is free */
	} index[INDEX_SIZE];
};

static uint32_t tag_of(uint64_t key)
{
	return key >> 40;
}

struct startup_sets *startup_sets_create(struct meta *meta)
{
	struct startup_sets *sets = calloc(1, sizeof(*sets));

	if (sets)
		sets->meta = meta;
	return sets;
}

/* Opens are indexed apart, so that a burst which only looks at a file does not hide its readers. */
static uint64_t index_key(uint64_t key, bool opened)
{
	return opened ? ~key : key;
}

int startup_sets_find(const struct startup_sets *sets, struct member_wait wait)
{
	uint64_t key = index_key(wait.key, wait.to_open);
	struct index_entry entry = sets->index[key % INDEX_SIZE];

	return entry.tag == tag_of(key) ? entry.slot - 1 : -1;
}

/* A member keeps to the later of two sets, but an unrelated name gives way to a set that recurs. */
static bool takes_place(const struct startup_sets *sets, const struct slot *slot, uint64_t key)
{
	struct index_entry entry = sets->index[key % INDEX_SIZE];
	const struct slot *holder = entry.slot ? &sets->slots[entry.slot - 1] : NULL;

	if (holder && entry.tag != tag_of(key) && holder->recurred != slot->recurred)
		return slot->recurred;
	return !holder || holder->saved <= slot->saved;
}

static void index_member(struct startup_sets *sets, int slot, uint64_t key)
{
	if (takes_place(sets, &sets->slots[slot], key))
		sets->index[key % INDEX_SIZE] = (struct index_entry){ tag_of(key), slot + 1 };
}

static void index_set(struct startup_sets *sets, int slot, const struct member_table *table)
{
	sets->slots[slot] = (struct slot){ table->set.saved, table->set.recurred };
	for (size_t i = 0; i < table->set.count; i++) {
		index_member(sets, slot, index_key(table->keys[i], false));
		if (member_was_opened(table, i))
			index_member(sets, slot, index_key(table->keys[i], true));
	}
}

void startup_sets_load(struct startup_sets *sets)
{
	struct member_table *table = malloc(sizeof(*table));

	assert_unlocked(LOCK_TREE);
	for (int slot = 0; table && slot < SLOTS; slot++)
		if (member_table_load(table, sets->meta, slot) == 0)
			index_set(sets, slot, table);
	free(table);
}

bool startup_sets_cover(const struct startup_sets *sets, const struct member_table *burst)
{
	size_t known = 0;

	for (size_t i = 0; i < burst->set.count; i++) {
		struct member_wait wait = { burst->keys[i], member_was_opened(burst, i) };

		known += startup_sets_find(sets, wait) >= 0;
	}
	return 2 * known > burst->set.count;
}

/* A free slot, or else that of the oldest set that is not protected for having recurred. */
static int choose_slot(const struct startup_sets *sets)
{
	size_t recurred = 0;
	int oldest = -1;

	for (int slot = 0; slot < SLOTS; slot++)
		recurred += sets->slots[slot].recurred;
	for (int slot = 0; slot < SLOTS; slot++)
		if ((!sets->slots[slot].recurred || recurred > MAX_RECURRED) &&
		    (oldest < 0 || sets->slots[slot].saved < sets->slots[oldest].saved))
			oldest = slot;
	assert(oldest >= 0);
	return oldest;
}

void startup_sets_save(struct startup_sets *sets, struct member_table *burst, int repeated)
{
	int slot = repeated >= 0 ? repeated : choose_slot(sets);

	assert_unlocked(LOCK_TREE);
	burst->set.saved = meta_now(sets->meta);
	burst->set.recurred = repeated >= 0;
	if (meta_set_put(sets->meta, slot, &burst->set) < 0)
		return;
	for (size_t i = 0; sets->slots[slot].saved && i < INDEX_SIZE; i++)
		if (sets->index[i].slot == slot + 1)
			sets->index[i] = (struct index_entry){ 0 };
	index_set(sets, slot, burst);
}
