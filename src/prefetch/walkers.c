/*
 * Listing directories ahead of a client that walks a tree.
 *
 * A client visits a directory by listing it, or by looking up several names in it. It is a walker
 * once it visits a subdirectory of a visited directory, and has to wait for that. The entries of
 * its frontier within a window of the cursor are then listed, and their subdirectories join the
 * frontier.
 */
#include "lookahead.h"

#define FIRST_WINDOW 16
#define MAX_WINDOW   192
#define LEAST_WINDOW 2
/*
 * What each directory that was foreseen adds to the window, and earns in further listings. A client
 * that jumps past more than a few entries is picking directories, and will leave most of them out.
 */
#define GROWTH	       4
#define GROWTH_BY_JUMP 2
#define FEW_ENTRIES    4

/*
 * A client that keeps jumping, and looks names up without listing, is finding the parts that it
 * needs. Only what lies below its last directory is then listed ahead.
 */
#define PICKING_A_JUMP 4
#define MOST_PICKING   12

#define ENTRIES_A_WEIGHT 256
#define MAX_VOTES	 3
#define VISITS_BACKWARD	 8
/* A walker that is lost among more siblings than this is assumed to go on in their order. */
#define FEW_SIBLINGS 1024
/* No listing starts once the walker has been still for this long. */
#define PATIENCE SECOND

static unsigned listing_weight(const struct node *directory)
{
	return 1 + MIN(relist_expected_entries(directory) / ENTRIES_A_WEIGHT, MAX_WINDOW);
}

static void end(struct walker *walker)
{
	if (walker->active)
		frontier_finish(&walker->frontier);
	walker->active = false;
}

void walkers_finish(struct walker walkers[MAX_WALKERS])
{
	for (size_t i = 0; i < MAX_WALKERS; i++)
		end(&walkers[i]);
}

static int index_of(const struct walker walkers[MAX_WALKERS], uint32_t client)
{
	for (int i = 0; i < MAX_WALKERS; i++)
		if (walkers[i].active && walkers[i].client == client)
			return i;
	return -1;
}

bool walkers_include(const struct walker walkers[MAX_WALKERS], uint32_t client)
{
	return index_of(walkers, client) >= 0;
}

/* Returns NULL if there are too many walkers, or without memory. */
static struct walker *begin(struct walker walkers[MAX_WALKERS], uint32_t client)
{
	for (struct walker *walker = walkers; walker < walkers + MAX_WALKERS; walker++) {
		if (walker->active)
			continue;
		*walker = (struct walker){ .client = client,
					   .last_visit = clock_monotonic(),
					   .window = FIRST_WINDOW,
					   .allowance = FIRST_WINDOW };
		walker->active = frontier_init(&walker->frontier) == 0;
		return walker->active ? walker : NULL;
	}
	return NULL;
}

/* Following the walker */

static bool was_visited(struct prefetch *prefetch, const struct node *directory)
{
	const struct directory_activity *activity =
		directory ? activity_find_directory(&prefetch->lookahead->activity, directory)
			  : NULL;

	return activity && activity->visited;
}

/* How many entries lie between the cursor and `wanted` in that direction; at most MAX_WINDOW. */
static unsigned distance(const struct frontier *frontier, const struct frontier_entry *wanted,
			 bool backward)
{
	const struct frontier_entry *entry = frontier_next(frontier, &frontier->cursor, backward);
	unsigned between = 0;

	for (; entry && entry != wanted && between < MAX_WINDOW; between++)
		entry = frontier_next(frontier, &entry->link, backward);
	return entry ? between : MAX_WINDOW;
}

/* A thread that leaves a directory for one of its subdirectories goes depth-first. */
static void vote_on_order(struct walker *walker, const struct visit *visit)
{
	uint64_t *could_descend = &walker->could_descend[visit->client.thread % WALKER_THREADS];
	const struct node *parent = node_parent(visit->directory);

	if (*could_descend && parent && node_id(parent) == *could_descend)
		walker->depth_first = MIN(walker->depth_first + 1, MAX_VOTES);
	else if (*could_descend)
		walker->depth_first = MAX(walker->depth_first - 1, -MAX_VOTES);
	*could_descend = 0;
}

/* The threads of one walker move the cursor to and fro, which is no sign of picking. */
static void reward(struct walker *walker, const struct frontier_entry *entry,
		   const struct visit *visit)
{
	uint32_t thread = visit->client.thread;
	unsigned ahead = distance(&walker->frontier, entry, false);
	unsigned behind = distance(&walker->frontier, entry, true);
	bool jumped = thread == walker->last_thread && MIN(ahead, behind) > FEW_ENTRIES;
	unsigned growth = jumped ? GROWTH_BY_JUMP : GROWTH;
	unsigned earned = growth * listing_weight(entry->directory);

	walker->last_thread = thread;
	if (jumped && visit->by_lookups)
		walker->picking = MIN(walker->picking + PICKING_A_JUMP, MOST_PICKING);
	else if (walker->picking)
		walker->picking--;
	walker->window = MIN(walker->window + growth, MAX_WINDOW);
	walker->allowance = MIN(walker->allowance + earned, MAX_WINDOW);
	if (behind < MAX_WINDOW)
		walker->going_back = VISITS_BACKWARD;
	else if (walker->going_back)
		walker->going_back--;
}

/* Adds a directory that was not foreseen, among its siblings. Waits. */
static struct frontier_entry *add_siblings(struct walker *walker, struct node *directory)
{
	struct frontier *frontier = &walker->frontier;

	if (!node_parent(directory))
		return NULL;

	struct node *parent = node_get(node_parent(directory));
	bool few = node_child_count(parent) <= FEW_SIBLINGS;

	frontier_add_children(frontier, parent, few ? "" : node_basename(directory),
			      &frontier->cursor);
	node_put(parent);
	return frontier_find(frontier, directory);
}

static int stop_at_directory(void *context, uint64_t parent, const char *name,
			     const struct meta_entry *entry)
{
	unsigned *scanned = context;

	if (entry->id && S_ISDIR(entry->type))
		return 1;
	return ++*scanned < ENTRIES_A_WEIGHT ? 0 : -E2BIG;
}

static bool has_subdirectory(const struct node *directory)
{
	unsigned scanned = 0;

	return entry_scan_after(directory, "", stop_at_directory, &scanned) == 1;
}

static void follow(struct walker *walker, const struct visit *visit)
{
	struct frontier_entry *entry = frontier_find(&walker->frontier, visit->directory);
	int64_t now = clock_monotonic();

	if (entry && !entry->visited) {
		vote_on_order(walker, visit);
		reward(walker, entry, visit);
		walker->pace += (now - walker->last_visit - walker->pace) / 8;
	} else if (!entry && visit->missed) {
		walker->allowance = MAX(walker->allowance, LEAST_WINDOW);
		entry = add_siblings(walker, visit->directory);
	}
	if (!entry && !visit->missed)
		return;
	walker->last_visit = now;
	if (!entry)
		return;
	entry->visited = true;
	walker->last_directory = node_id(entry->directory);
	frontier_seek(&walker->frontier, entry);
	if (has_subdirectory(entry->directory))
		walker->could_descend[visit->client.thread % WALKER_THREADS] =
			node_id(entry->directory);
	if (entry->expanded)
		frontier_remove(&walker->frontier, entry);
}

void walkers_note_visit(struct prefetch *prefetch, const struct visit *visit)
{
	struct walker *walkers = prefetch->lookahead->walkers;
	int index = index_of(walkers, visit->client.parent);
	struct walker *walker = index < 0 ? NULL : &walkers[index];
	bool descends = was_visited(prefetch, node_parent(visit->directory));

	assert_locked(tree_lock(prefetch->tree));
	if (!walker && visit->missed && descends)
		walker = begin(walkers, visit->client.parent);
	if (walker)
		follow(walker, visit);
}

/* Listing ahead */

/* A listing that expires before a slow walker comes to it is wasted. */
static unsigned window_of(const struct prefetch *prefetch, const struct walker *walker)
{
	int64_t in_time = prefetch->ttl / 2 / MAX(walker->pace, 1);

	return MIN(MAX(in_time, LEAST_WINDOW), walker->window);
}

static void request(struct prefetch *prefetch, struct walker *walker, struct frontier_entry *entry)
{
	unsigned weight = listing_weight(entry->directory);

	if (weight > walker->allowance || !tasks_have_room_for_metadata(prefetch))
		return;

	int error = tasks_add(prefetch, TASK_LIST, entry->directory);

	entry->requested = error != -EAGAIN;
	if (!error)
		walker->allowance -= weight;
}

/* The subdirectories of an expired listing will do, and save waiting for each level in turn. */
static bool can_expand(const struct frontier_entry *entry)
{
	return (entry->requested || entry->visited) && node_was_listed(entry->directory);
}

/* Waits. */
static void expand(struct walker *walker, struct frontier_entry *entry)
{
	struct frontier *frontier = &walker->frontier;

	frontier_add_children(frontier, entry->directory, "",
			      walker->depth_first < 0 ? frontier->entries.prev : &entry->link);
	entry->expanded = true;
}

static bool is_within_reach(const struct walker *walker, const struct node *directory)
{
	if (walker->picking <= PICKING_A_JUMP)
		return true;
	while (directory && node_id(directory) != walker->last_directory)
		directory = node_parent(directory);
	return directory;
}

/* Waits. */
static void list_window(struct prefetch *prefetch, struct walker *walker, bool backward)
{
	struct frontier *frontier = &walker->frontier;
	struct frontier_entry *entry = frontier_next(frontier, &frontier->cursor, backward);

	for (unsigned left = window_of(prefetch, walker); entry && left; left--) {
		if (!entry->requested && !entry->visited &&
		    is_within_reach(walker, entry->directory))
			request(prefetch, walker, entry);
		if (!entry->expanded && can_expand(entry))
			expand(walker, entry);

		struct frontier_entry *next = frontier_next(frontier, &entry->link, backward);

		if (entry->visited && entry->expanded)
			frontier_remove(frontier, entry);
		entry = next;
	}
}

int64_t walkers_advance(struct prefetch *prefetch)
{
	struct walker *walkers = prefetch->lookahead->walkers;
	int64_t deadline = FOREVER;

	assert_locked(tree_lock(prefetch->tree));
	for (struct walker *walker = walkers; walker < walkers + MAX_WALKERS; walker++) {
		int64_t still = clock_monotonic() - walker->last_visit;

		if (!prefetch->detecting || still >= ACTIVITY_PAUSE)
			end(walker);
		if (!walker->active)
			continue;
		if (still < PATIENCE)
			list_window(prefetch, walker, false);
		if (still < PATIENCE && walker->going_back)
			list_window(prefetch, walker, true);
		deadline = MIN(deadline, walker->last_visit + ACTIVITY_PAUSE);
	}
	return deadline;
}
