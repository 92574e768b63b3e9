/*
 * Small neighbours. A program that reads several small files of a directory is likely to read more
 * of them, in an order that nothing foretells. Each would cost it two round trips, in which the
 * link could have brought dozens, so fetching them all pays even if most are never read.
 *
 * That holds for a program that loads its parts, and not for one that samples a data set. The first
 * kind shows itself by searching: it looks up names that do not exist.
 */
#include "lookahead.h"

#include <sched.h>
#include <stdlib.h>
#include <string.h>

#include <xxhash.h>

#define SMALL_FILE (128 * KIB)

/* The share of a client's guesses that must have been used for it to be trusted at once. */
#define PAYING_SHARE 8
#define PAYING_USES  4

#define SUGGESTIONS_AT_ONCE 24
#define SUGGESTION_INTERVAL (3 * MILLISECOND)
#define READER_PATIENCE	    (2 * SECOND)
#define RESOLVED_AT_ONCE    32

struct terms {
	size_t max_entries;	 /* of the directory */
	unsigned reads;		 /* that it takes at least, */
	unsigned entries_a_read; /* and one for each so many entries */
	unsigned first_files, files_a_use;
};

static const struct terms for_searchers = { 1024, 3, 64, 128, 10 };
static const struct terms for_others = { 64, 4, 8, 16, 3 };

/* The bytes that a client's guesses may take, in units of link.capacity. */
#define FIRST_BYTES 8
#define BYTES_A_USE 2

static const struct terms *terms_for(const struct client_activity *client)
{
	return client->absent >= ABSENT_OF_A_SEARCH ? &for_searchers : &for_others;
}

/*
 * What follows the name's first dot, as one bit. No ending means anything by itself, but a program
 * tends to read files that end alike.
 */
static uint64_t ending_of(const char *name)
{
	const char *dot = *name ? strchr(name + 1, '.') : NULL;

	return dot ? (uint64_t)2 << XXH3_64bits(dot, strlen(dot)) % 63 : 1;
}

/* On a client's thread */

void neighbours_note_open(struct prefetch *prefetch, struct node *file, uint32_t client_id)
{
	struct activity *all = &prefetch->lookahead->activity;
	int64_t now = clock_monotonic();
	struct client_activity *client = activity_of_client(all, client_id, now);

	assert_locked(tree_lock(prefetch->tree));
	client->neighbours_used += outcomes_note_use(prefetch, GUESS_NEIGHBOUR, file);
	if (node_parent(file))
		activity_in(all, node_parent(file), now)->reader = client_id;
}

static bool guesses_have_paid(const struct client_activity *client)
{
	return client->neighbours_used >= MAX(PAYING_USES, client->neighbours / PAYING_SHARE);
}

bool neighbours_note_read(struct prefetch *prefetch, struct node *file)
{
	struct activity *all = &prefetch->lookahead->activity;
	struct node *directory = node_parent(file);

	assert_locked(tree_lock(prefetch->tree));
	if (!directory || node_size(file) > SMALL_FILE)
		return false;

	struct directory_activity *activity = activity_in(all, directory, clock_monotonic());
	const struct client_activity *client = activity_find_client(all, activity->reader);

	activity->reads++;
	activity->endings |= ending_of(node_basename(file));
	if (!client || !node_was_listed(directory))
		return false;

	const struct terms *terms = terms_for(client);
	size_t entries = node_child_count(directory);

	return entries <= terms->max_entries &&
	       activity->reads >= entries / terms->entries_a_read &&
	       (activity->reads >= terms->reads || guesses_have_paid(client));
}

/* Finding the files */

static void forget_files(struct neighbourhood *neighbourhood)
{
	for (size_t i = 0; i < neighbourhood->count; i++)
		node_put(neighbourhood->files[i].file);
	free(neighbourhood->files);
	neighbourhood->files = NULL;
	neighbourhood->count = 0;
}

static void end(struct neighbourhood *neighbourhood)
{
	forget_files(neighbourhood);
	node_put(neighbourhood->directory);
	*neighbourhood = (struct neighbourhood){ 0 };
}

void neighbours_finish(struct neighbourhood neighbourhoods[MAX_NEIGHBOURHOODS])
{
	for (size_t i = 0; i < MAX_NEIGHBOURHOODS; i++)
		end(&neighbourhoods[i]);
}

static bool is_candidate(const struct node *file)
{
	return node_type(file) == S_IFREG && !node_has_flag(file, META_NODE_TYPE_ONLY) &&
	       node_size(file) && node_size(file) <= SMALL_FILE && walk_is_cold(file);
}

static void add_if_candidate(struct neighbourhood *neighbourhood, const char *name)
{
	struct node *file;

	if (resolve_child(neighbourhood->directory, name, &file) < 0)
		return;
	if (is_candidate(file))
		neighbourhood->files[neighbourhood->count++] =
			(struct neighbour){ file, node_size(file), ending_of(name) };
	else
		node_put(file);
}

static int compare_sizes(const void *first, const void *second)
{
	const struct neighbour *a = first, *b = second;

	return (a->size > b->size) - (a->size < b->size);
}

/* Waits. */
static void find_files(struct neighbourhood *neighbourhood)
{
	struct snapshot snapshot = { 0 };

	if (snapshot_recall(&snapshot, neighbourhood->directory) == 0 && snapshot.count &&
	    snapshot.count <= for_searchers.max_entries)
		neighbourhood->files = calloc(snapshot.count, sizeof(*neighbourhood->files));
	for (size_t i = 0; neighbourhood->files && i < snapshot.count; i++) {
		if (S_ISREG(snapshot.entries[i].type))
			add_if_candidate(neighbourhood, snapshot.entries[i].name);
		if (i % RESOLVED_AT_ONCE == RESOLVED_AT_ONCE - 1)
			unlocked(node_tree(neighbourhood->directory), sched_yield());
	}
	snapshot_finish(&snapshot);
	if (neighbourhood->files)
		qsort(neighbourhood->files, neighbourhood->count, sizeof(*neighbourhood->files),
		      compare_sizes);
}

/* Guesses this unsure must not push anything out of the cache. */
static bool fits(struct prefetch *prefetch, const struct neighbourhood *neighbourhood)
{
	struct store_room room = store_room(prefetch->store);
	uint64_t bytes = 0;

	for (size_t i = 0; i < neighbourhood->count; i++)
		bytes += round_up(neighbourhood->files[i].size, room.block_size);
	return bytes <= room.free / 2;
}

/* The neighbourhoods are kept in the order of their last reads, the latest first. */
void neighbours_begin(struct prefetch *prefetch, struct node *directory)
{
	struct neighbourhood *all = prefetch->lookahead->neighbourhoods;
	size_t index = 0;

	assert_locked(tree_lock(prefetch->tree));
	while (index < MAX_NEIGHBOURHOODS - 1 && all[index].directory != directory)
		index++;

	struct neighbourhood latest = all[index];

	memmove(&all[1], &all[0], index * sizeof(*all));
	all[0] = latest;
	if (all[0].directory != directory) {
		end(&all[0]);
		all[0].directory = node_get(directory);
		find_files(&all[0]);
		if (!fits(prefetch, &all[0]))
			forget_files(&all[0]);
	}
	all[0].last_read = clock_monotonic();
}

/* Suggesting them */

static bool can_afford(const struct prefetch *prefetch, const struct client_activity *client,
		       uint64_t size)
{
	const struct terms *terms = terms_for(client);
	uint64_t capacity = prefetch->link.capacity;
	uint64_t used = client->neighbours_used;

	return size <= capacity / 2 &&
	       client->neighbours < terms->first_files + terms->files_a_use * used &&
	       client->neighbour_bytes + size <= capacity * (FIRST_BYTES + BYTES_A_USE * used);
}

static void suggest(struct prefetch *prefetch, struct client_activity *client,
		    const struct neighbour *neighbour)
{
	client->neighbours++;
	client->neighbour_bytes += neighbour->size;
	outcomes_note_guess(prefetch, GUESS_NEIGHBOUR, neighbour->file);
	backpointer_save(neighbour->file);
	evictor_suggest(prefetch->evictor, node_id(neighbour->file), neighbour->size,
			ENGINE_BY_NEIGHBOURS);
}

/* What may be added to the fetches now, so that a request waits for at most one miss's time. */
struct dose {
	int64_t files, bytes;
};

/* Returns whether any file was left only because the dose was used up. */
static bool advance(struct prefetch *prefetch, struct neighbourhood *neighbourhood,
		    struct dose *dose)
{
	struct activity *all = &prefetch->lookahead->activity;
	const struct directory_activity *activity =
		activity_find_directory(all, neighbourhood->directory);
	struct client_activity *client =
		activity ? activity_find_client(all, activity->reader) : NULL;

	for (size_t i = 0; client && i < neighbourhood->count; i++) {
		struct neighbour *neighbour = &neighbourhood->files[i];

		if (!neighbour->file || !(neighbour->ending & activity->endings))
			continue;
		if (!can_afford(prefetch, client, neighbour->size))
			break;
		if (dose->files <= 0 || dose->bytes < (int64_t)neighbour->size)
			return true;
		if (node_parent(neighbour->file) && walk_is_cold(neighbour->file)) {
			suggest(prefetch, client, neighbour);
			dose->files--;
			dose->bytes -= (int64_t)neighbour->size;
		}
		node_put(neighbour->file);
		neighbour->file = NULL;
	}
	return false;
}

int64_t neighbours_advance(struct prefetch *prefetch)
{
	struct lookahead *lookahead = prefetch->lookahead;
	int64_t now = clock_monotonic();
	int64_t deadline = FOREVER;
	const struct dose whole = { SUGGESTIONS_AT_ONCE - (int64_t)tasks_waiting(prefetch),
				    (int64_t)prefetch->link.capacity -
					    (int64_t)prefetch->link.queued_bytes };
	/* A suggestion takes a moment to get through the engine and show among the tasks. */
	bool ready = now - lookahead->last_suggestion >= SUGGESTION_INTERVAL;
	struct dose dose = ready ? whole : (struct dose){ 0 };

	assert_locked(tree_lock(prefetch->tree));
	for (size_t i = 0; i < MAX_NEIGHBOURHOODS; i++) {
		struct neighbourhood *neighbourhood = &lookahead->neighbourhoods[i];

		if (!prefetch->detecting || now - neighbourhood->last_read >= READER_PATIENCE)
			end(neighbourhood);
		if (!neighbourhood->directory)
			continue;
		deadline = MIN(deadline, neighbourhood->last_read + READER_PATIENCE);
		if (advance(prefetch, neighbourhood, &dose))
			deadline = MIN(deadline, now + SUGGESTION_INTERVAL);
	}
	if (ready && dose.files != whole.files)
		lookahead->last_suggestion = now;
	return deadline;
}
