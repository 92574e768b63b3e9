/*
 * Detecting shuffled scans, in which all of a directory, or of a tree of directories, is read in a
 * shuffled order. Random reads differ in only one way: among n files they soon come back to one,
 * after about sqrt(n) reads.
 */
#include "private.h"

#include <math.h>
#include <sched.h>

/* Random reads get through 3.5 sqrt(n) files without a repeat about once in 500 times. */
#define EVIDENCE  3.5
#define MIN_FILES 8
/* A program may well open a file twice in a row. */
#define SAME_VISIT 2

/* A read counts for this many directories above its file. */
#define MAX_LEVELS 6
/* Fewer reads than this cannot show how they are spread over a tree. */
#define MIN_TREE_FILES 32
#define MAX_MOVES      4096 /* from one file of a tree to the next */

#define SUGGESTIONS_AT_ONCE 32
#define READER_PATIENCE	    (5 * SECOND)

void shuffled_scans_note_open(const struct shuffled_scans *scans, struct node *node)
{
	uint32_t read_number = node_scan_counts(node)->read_number;
	struct node *directory = node_parent(node);

	assert_locked(tree_lock(node_tree(node)));
	if (!read_number || !directory || scans->reads - read_number <= SAME_VISIT)
		return;
	node_scan_counts(directory)->own.repeats++;
	for (int level = 0; directory && level < MAX_LEVELS; level++) {
		node_scan_counts(directory)->below.repeats++;
		directory = node_parent(directory);
	}
}

static void count_read(struct shuffled_scans *scans, struct node *node)
{
	struct node *directory = node_parent(node);

	if (node_scan_counts(node)->read_number)
		return;
	node_scan_counts(node)->read_number = ++scans->reads;
	node_scan_counts(directory)->own.cold++;
	for (int level = 0; directory && level < MAX_LEVELS; level++) {
		node_scan_counts(directory)->below.cold++;
		directory = node_parent(directory);
	}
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

static struct shuffled_scan *find_free(struct shuffled_scans *scans)
{
	for (size_t i = 0; i < MAX_SHUFFLED_SCANS; i++)
		if (!scans->scans[i].directory)
			return &scans->scans[i];
	return NULL;
}

static bool covers(const struct shuffled_scan *scan, const struct node *file)
{
	const struct node *directory = node_parent(file);

	while (scan->recursive && directory && directory != scan->directory)
		directory = node_parent(directory);
	return directory && directory == scan->directory;
}

static struct shuffled_scan *find_covering(struct shuffled_scans *scans, const struct node *file)
{
	for (size_t i = 0; i < MAX_SHUFFLED_SCANS; i++)
		if (covers(&scans->scans[i], file))
			return &scans->scans[i];
	return NULL;
}

/*
 * The scan's file after `file`, or with NULL its first. Puts the reference to `file`, and gives one
 * to the result. Waits.
 */
static struct node *next_file(const struct shuffled_scan *scan, struct node *file)
{
	const struct walk walk = { WALK_BY_NAME, scan->directory, .max_moves = MAX_MOVES };
	struct node *next = NULL;

	if (!file || covers(scan, file))
		next = scan->recursive
			       ? walk_next(file ? file : scan->directory, &walk)
			       : walk_next_in(scan->directory, file ? node_basename(file) : "");
	node_put(file);
	return next;
}

static bool fits(struct prefetch *prefetch, const struct shuffled_scan *scan)
{
	struct store_room room = store_room(prefetch->store);
	struct node *file = NULL;
	uint64_t bytes = 0;

	for (size_t count = 1; bytes <= room.free && (file = next_file(scan, file)); count++) {
		if (walk_is_cold(file))
			bytes += round_up(node_size(file), room.block_size);
		if (count % SUGGESTIONS_AT_ONCE == 0)
			unlocked(prefetch->tree, sched_yield());
	}
	node_put(file);
	return bytes <= room.free;
}

/* The most files among which these reads would be evidence of a shuffled scan. */
static double evident_among(const struct scan_reads *reads)
{
	return pow(reads->cold / EVIDENCE, 2) / (1 + 2.0 * reads->repeats);
}

/* A directory that does not fit is looked at again only after twice the reads. */
static bool is_directory_scanned(struct node *directory)
{
	struct scan_reads *reads = &node_scan_counts(directory)->own;

	if (reads->cold < MAX(2 * reads->judged, MIN_FILES) ||
	    evident_among(reads) < (double)relist_expected_entries(directory))
		return false;

	bool known = relist_if_unknown(directory, false) == 0;

	if (known && evident_among(reads) < node_child_count(directory))
		return false;
	reads->judged = reads->cold;
	return known;
}

/* Judging a tree takes a walk of its directories, so the reads must grow by 1/16 each time. */
static bool is_tree_scanned(struct prefetch *prefetch, struct node *top)
{
	struct scan_reads *reads = &node_scan_counts(top)->below;

	if (reads->cold < MAX(reads->judged + reads->judged / 16, MIN_TREE_FILES))
		return false;

	enum spread spread = spread_judge(prefetch, top, evident_among(reads));

	reads->judged = spread == SPREAD_EVEN ? 2 * reads->cold : reads->cold;
	return spread == SPREAD_EVEN;
}

static bool try_start(struct prefetch *prefetch, struct shuffled_scan *scan, struct node *directory,
		      bool recursive)
{
	if (recursive ? !is_tree_scanned(prefetch, directory) : !is_directory_scanned(directory))
		return false;
	*scan = (struct shuffled_scan){ .directory = node_get(directory), .recursive = recursive };
	if (!fits(prefetch, scan))
		end(scan);
	return scan->directory;
}

/*
 * Fills the free slot `scan`, if the file's directory or a tree above it is being scanned. A tree
 * whose reads nearly all lie in one part is not, however small its other parts are.
 */
static void look_for_scan(struct prefetch *prefetch, struct shuffled_scan *scan, struct node *file)
{
	struct node *directory = node_get(node_parent(file));
	bool found = try_start(prefetch, scan, directory, false);
	uint32_t reads_in_part = node_scan_counts(directory)->own.cold;

	for (int level = 0; !found && directory && level < MAX_LEVELS; level++) {
		struct node *top = directory;
		uint32_t reads = node_scan_counts(top)->below.cold;

		found = reads_in_part < reads - reads / 16 && try_start(prefetch, scan, top, true);
		reads_in_part = reads;
		directory = node_parent(top) ? node_get(node_parent(top)) : NULL;
		node_put(top);
	}
	node_put(directory);
}

void shuffled_scans_note_read(struct prefetch *prefetch, struct shuffled_scans *scans,
			      struct node *node)
{
	assert_locked(tree_lock(prefetch->tree));
	assert(scans);
	if (!node_parent(node))
		return;

	count_read(scans, node);

	struct shuffled_scan *scan = find_covering(scans, node);

	if (!scan && (scan = find_free(scans)))
		look_for_scan(prefetch, scan, node);
	if (scan)
		scan->last_read = clock_monotonic();
}

/*
 * A listing starts ahead of the fetches, and costs less than the lookups that it saves them. It
 * would be wasted if the engine is turning the suggestions down.
 */
static void prepare_directory(struct prefetch *prefetch, struct shuffled_scan *scan,
			      struct node *directory)
{
	if (!scan->recursive || !directory || node_id(directory) == scan->prepared)
		return;
	scan->prepared = node_id(directory);
	if (!tasks_waiting(prefetch))
		return;
	if (directory != scan->directory && node_parent(directory))
		tasks_add(prefetch, TASK_LIST_FOR_OPENS, node_parent(directory));
	if (node_child_count(directory) >= MIN_FILES)
		tasks_add(prefetch, TASK_LIST_FOR_OPENS, directory);
}

static void advance(struct prefetch *prefetch, struct shuffled_scan *scan)
{
	bool wanted = prefetch->detecting && clock_monotonic() - scan->last_read < READER_PATIENCE;

	for (int i = 0; wanted && i < SUGGESTIONS_AT_ONCE; i++) {
		struct node *file = scan->last = next_file(scan, scan->last);
		uint64_t size = file ? node_size(file) : 0;

		wanted = file && size <= store_room(prefetch->store).free;
		if (!wanted || !walk_is_cold(file))
			continue;
		prepare_directory(prefetch, scan, node_parent(file));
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
		if (scan->directory && tasks_waiting(prefetch) < SUGGESTIONS_AT_ONCE)
			advance(prefetch, scan);
		going |= scan->directory != NULL;
	}
	return going;
}
