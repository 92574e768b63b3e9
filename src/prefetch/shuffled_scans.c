/*
 * Detecting shuffled scans, in which all of a directory is read in a shuffled order. Random reads
 * differ in only one way: among n files they soon come back to one, after about sqrt(n) reads.
 */
#include "private.h"

#include <math.h>
#include <sched.h>

/* Random reads get through 3.5 sqrt(n) files without a repeat about once in 500 times. */
#define EVIDENCE  3.5
#define MIN_FILES 8
/* A program may well open a file twice in a row. */
#define SAME_VISIT 2

#define SUGGESTIONS_AT_ONCE 32
#define READER_PATIENCE	    (5 * SECOND)

void shuffled_scans_note_open(struct node *node)
{
	assert_locked(tree_lock(node_tree(node)));
	if (!node_scan_counts(node)->rank || !node_parent(node))
		return;

	struct node *directory = node_parent(node);

	node_scan_counts(directory)->repeats +=
		node_scan_counts(directory)->cold > node_scan_counts(node)->rank + SAME_VISIT;
}

static void end(struct shuffled_scan *scan)
{
	node_put(scan->last);
	node_put(scan->directory);
	*scan = (struct shuffled_scan){ 0 };
}

void shuffled_scans_finish(struct shuffled_scans *scans)
{
	for (size_t i = 0; i < MAX_SHUFFLED_SCANS; i++)
		end(&scans->scans[i]);
}

static struct shuffled_scan *find(struct shuffled_scans *scans, const struct node *directory)
{
	for (size_t i = 0; i < MAX_SHUFFLED_SCANS; i++)
		if (scans->scans[i].directory == directory)
			return &scans->scans[i];
	return NULL;
}

/*
 * The directory's file after `file`, or with NULL its first. Puts the reference to `file`, and
 * gives one to the result.
 */
static struct node *next_file(struct node *directory, struct node *file)
{
	const char *name = file ? node_basename(file) : NULL;
	struct node *next = !file || name ? walk_next_in(directory, name ? name : "") : NULL;

	node_put(file);
	return next;
}

static bool fits(struct prefetch *prefetch, struct node *directory)
{
	struct store_room room = store_room(prefetch->store);
	struct node *file = NULL;
	uint64_t bytes = 0;

	while (bytes <= room.free && (file = next_file(directory, file))) {
		if (walk_is_cold(file))
			bytes += round_up(node_size(file), room.block_size);
		unlocked(node_tree(directory), sched_yield());
	}
	node_put(file);
	return bytes <= room.free;
}

static bool is_evident(struct node *directory, double files)
{
	double needed = EVIDENCE * sqrt(files * (1 + 2.0 * node_scan_counts(directory)->repeats));

	return node_scan_counts(directory)->cold >= MAX(needed, MIN_FILES);
}

/* A directory that does not fit is looked at again only after twice the reads. */
static bool is_being_scanned(struct prefetch *prefetch, struct node *directory)
{
	if (node_scan_counts(directory)->cold < 2 * node_scan_counts(directory)->judged ||
	    !is_evident(directory, (double)relist_expected_entries(directory)))
		return false;

	bool known = relist_if_unknown(directory, false) == 0;

	if (known && !is_evident(directory, node_child_count(directory)))
		return false;
	node_scan_counts(directory)->judged = node_scan_counts(directory)->cold;
	return known && fits(prefetch, directory);
}

void shuffled_scans_note_read(struct prefetch *prefetch, struct shuffled_scans *scans,
			      struct node *node)
{
	assert_locked(tree_lock(prefetch->tree));
	if (!node_parent(node))
		return;

	struct node *directory = node_get(node_parent(node));
	struct shuffled_scan *scan = find(scans, directory);

	if (!node_scan_counts(node)->rank)
		node_scan_counts(node)->rank = ++node_scan_counts(directory)->cold;
	if (!scan && find(scans, NULL) && is_being_scanned(prefetch, directory)) {
		scan = find(scans, NULL);
		scan->directory = node_get(directory);
	}
	if (scan)
		scan->last_read = clock_monotonic();
	node_put(directory);
}

static void advance(struct prefetch *prefetch, struct shuffled_scan *scan)
{
	bool wanted = prefetch->detecting && clock_monotonic() - scan->last_read < READER_PATIENCE;

	for (int i = 0; wanted && i < SUGGESTIONS_AT_ONCE; i++) {
		struct node *file = scan->last = next_file(scan->directory, scan->last);
		uint64_t size = file ? node_size(file) : 0;

		wanted = file && size <= store_room(prefetch->store).free;
		if (!wanted || !walk_is_cold(file))
			continue;
		backpointer_save(file);
		evictor_suggest(prefetch->evictor, node_id(file), size, ENGINE_BY_SHUFFLED_SCAN);
	}
	if (!wanted)
		end(scan);
}

bool shuffled_scans_advance(struct prefetch *prefetch, struct shuffled_scans *scans)
{
	bool going = false;

	assert_locked(tree_lock(prefetch->tree));
	for (struct shuffled_scan *scan = scans->scans; scan < scans->scans + MAX_SHUFFLED_SCANS;
	     scan++) {
		if (scan->directory && tasks_waiting(prefetch) < SUGGESTIONS_AT_ONCE / 2)
			advance(prefetch, scan);
		going |= scan->directory != NULL;
	}
	return going;
}
