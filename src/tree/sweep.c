/*
 * Noticing that all of a directory is being read in a shuffled order. Random reads look the same
 * but for one thing: among n files they soon come back to one, after about sqrt(n) reads.
 */
#include "scout.h"

#include <math.h>
#include <sched.h>

/* Random reads get through 3.5 sqrt(n) files without a repeat about once in 500 times. */
#define EVIDENCE  3.5
#define MIN_FILES 8
/* A program may well open a file twice in a row. */
#define SAME_VISIT 2

#define SUGGESTIONS_AT_ONCE 32
#define READER_PATIENCE	    (5 * SECOND)

void sweep_note_open(struct node *node)
{
	if (!node->sweep_rank || !node_name(node))
		return;

	struct node *directory = node_name(node)->parent;

	directory->sweep.repeats += directory->sweep.cold > node->sweep_rank + SAME_VISIT;
}

static void end(struct sweep *sweep)
{
	node_put(sweep->last);
	node_put(sweep->directory);
	*sweep = (struct sweep){ 0 };
}

void sweeps_finish(struct sweeps *sweeps)
{
	for (size_t i = 0; i < MAX_SWEEPS; i++)
		end(&sweeps->sweeps[i]);
}

static struct sweep *find(struct sweeps *sweeps, const struct node *directory)
{
	for (size_t i = 0; i < MAX_SWEEPS; i++)
		if (sweeps->sweeps[i].directory == directory)
			return &sweeps->sweeps[i];
	return NULL;
}

/* Takes the reference to `file`. */
static struct node *next_file(struct node *directory, struct node *file)
{
	const struct name *name = file ? node_name(file) : NULL;
	struct node *next = !file || name ? walk_next_in(directory, name ? name->text : "") : NULL;

	node_put(file);
	return next;
}

static bool fits(struct node *directory)
{
	struct prefetch_room room = prefetch_room(directory->tree->store);
	struct node *file = NULL;
	uint64_t bytes = 0;

	while (bytes <= room.free && (file = next_file(directory, file))) {
		if (walk_is_cold(file))
			bytes += round_up(file->record.attributes.st_size, room.block_size);
		unlocked(directory->tree, sched_yield());
	}
	node_put(file);
	return bytes <= room.free;
}

static bool is_evident(const struct node *directory, double files)
{
	double needed = EVIDENCE * sqrt(files * (1 + 2.0 * directory->sweep.repeats));

	return directory->sweep.cold >= MAX(needed, MIN_FILES);
}

/* A directory that does not fit is looked at again only after twice the reads. */
static bool is_being_swept(struct node *directory)
{
	if (directory->sweep.cold < 2 * directory->sweep.judged ||
	    !is_evident(directory, (double)relist_expected_entries(directory)))
		return false;

	bool known = relist_if_unknown(directory, false) == 0;

	if (known && !is_evident(directory, directory->record.children))
		return false;
	directory->sweep.judged = directory->sweep.cold;
	return known && fits(directory);
}

void sweeps_note_read(struct sweeps *sweeps, struct node *node)
{
	if (!node_name(node))
		return;

	struct node *directory = node_get(node_name(node)->parent);
	struct sweep *sweep = find(sweeps, directory);

	if (!node->sweep_rank)
		node->sweep_rank = ++directory->sweep.cold;
	if (!sweep && find(sweeps, NULL) && is_being_swept(directory)) {
		sweep = find(sweeps, NULL);
		sweep->directory = node_get(directory);
	}
	if (sweep)
		sweep->last_read = clock_monotonic();
	node_put(directory);
}

static void advance(struct sweep *sweep)
{
	struct tree *tree = sweep->directory->tree;
	bool wanted = tree->scouting && clock_monotonic() - sweep->last_read < READER_PATIENCE;

	for (int i = 0; wanted && i < SUGGESTIONS_AT_ONCE; i++) {
		struct node *file = sweep->last = next_file(sweep->directory, sweep->last);
		uint64_t size = file ? file->record.attributes.st_size : 0;

		wanted = file && size <= prefetch_room(tree->store).free;
		if (!wanted || !walk_is_cold(file))
			continue;
		reach_remember(file);
		prefetch_suggest(tree->store, file->id, size, ENGINE_BY_SHUFFLED_SCAN);
	}
	if (!wanted)
		end(sweep);
}

bool sweeps_advance(struct sweeps *sweeps, struct tree *tree)
{
	bool going = false;

	for (struct sweep *sweep = sweeps->sweeps; sweep < sweeps->sweeps + MAX_SWEEPS; sweep++) {
		if (sweep->directory && errands_waiting(tree) < SUGGESTIONS_AT_ONCE / 2)
			advance(sweep);
		going |= sweep->directory != NULL;
	}
	return going;
}
