/*
 * One listing in place of many lookups. A directory is listed once its lookups have cost as much as
 * the listing will, which is never more than twice the cost of the better choice.
 *
 * A client earns credit in each directory where it makes more lookups than that. With credit, a
 * small directory is listed at the client's first lookup.
 */
#include "lookahead.h"

#include <string.h>

/* What a listing costs, in lookups. SFTP takes an open, a read, and a read that finds the end. */
#define LEAST_COST 3
#define MOST_COST  8
/* A listing of this many entries moves about as many bytes as are worth one lookup. */
#define ENTRIES_A_LOOKUP 64
#define SMALL_DIRECTORY	 512

#define CREDIT_EARNED 2
#define MOST_CREDIT   8

#define LOOKUPS_OF_A_VISIT 2

/* Where each entry's attributes take a call of their own, a listing costs more than it seems. */
static unsigned listing_cost(struct prefetch *prefetch)
{
	int64_t round_trip = prefetch->link.latency / 2;
	int64_t cost = round_trip ? prefetch->lookahead->listing_time / round_trip : 0;

	return MIN(MAX(cost, LEAST_COST), MOST_COST);
}

static bool is_due(struct prefetch *prefetch, const struct directory_activity *activity,
		   size_t entries, struct client_activity *client)
{
	if (activity->misses >= MAX(listing_cost(prefetch), entries / ENTRIES_A_LOOKUP))
		return true;
	if (!client->listing_credit || entries > SMALL_DIRECTORY)
		return false;
	client->listing_credit--;
	return true;
}

/* The most entries to list for a lookup that missed, or 0. */
static size_t listing_limit(struct prefetch *prefetch, struct node *directory, uint32_t client)
{
	struct activity *all = &prefetch->lookahead->activity;
	int64_t now = clock_monotonic();
	struct directory_activity *activity = activity_in(all, directory, now);
	size_t entries = relist_expected_entries(directory);

	assert_locked(tree_lock(prefetch->tree));
	if (node_is_being_listed(directory))
		return entries <= SMALL_DIRECTORY ? SMALL_DIRECTORY : 0;
	/* Listing again would not help if the last listing failed, or brought no attributes. */
	if (relist_is_fresh(directory) ||
	    (activity->relisted && now - activity->relisted < prefetch->ttl))
		return 0;
	activity->misses++;
	if (!is_due(prefetch, activity, entries, activity_of_client(all, client, now)))
		return 0;

	size_t affordable = MAX((size_t)activity->misses * ENTRIES_A_LOOKUP, SMALL_DIRECTORY);

	activity->misses = 0;
	activity->relisted = now;
	activity->timing = true;
	/* The number of entries was only an estimate. */
	return 4 * affordable;
}

/* A client whose names all exist may be following a writer elsewhere, so no name is hidden from it.
 */
struct lookup_plan lookups_note_miss(struct prefetch *prefetch, struct node *directory,
				     uint32_t client)
{
	const struct client_activity *activity =
		activity_of_client(&prefetch->lookahead->activity, client, clock_monotonic());
	bool searching = activity->absent >= ABSENT_OF_A_SEARCH;

	return (struct lookup_plan){ listing_limit(prefetch, directory, client), searching };
}

/* A directory that is named like a module often has its parts, which are looked up next. */
void lookups_note_cold_open(struct prefetch *prefetch, struct node *file, uint32_t client_id)
{
	const struct client_activity *client =
		activity_find_client(&prefetch->lookahead->activity, client_id);
	const char *name = node_parent(file) ? node_basename(file) : "";
	size_t length = strcspn(name, ".");
	char stem[NAME_MAX + 1];
	struct node *directory;

	assert_locked(tree_lock(prefetch->tree));
	if (!client || client->absent < ABSENT_OF_A_SEARCH || !length || !name[length] ||
	    length > NAME_MAX)
		return;
	memcpy(stem, name, length);
	stem[length] = '\0';
	if (resolve_child(node_parent(file), stem, &directory) < 0)
		return;
	if (node_type(directory) == S_IFDIR &&
	    relist_expected_entries(directory) <= SMALL_DIRECTORY)
		tasks_add(prefetch, TASK_LIST, directory);
	node_put(directory);
}

static void note_listing_time(struct prefetch *prefetch, int64_t time)
{
	int64_t *average = &prefetch->lookahead->listing_time;

	*average += (time - *average) / 4;
}

bool lookups_note_answer(struct prefetch *prefetch, struct node *directory, bool found,
			 uint32_t client_id)
{
	struct activity *all = &prefetch->lookahead->activity;
	int64_t now = clock_monotonic();
	struct directory_activity *activity = activity_in(all, directory, now);
	struct client_activity *client = activity_of_client(all, client_id, now);

	assert_locked(tree_lock(prefetch->tree));
	if (activity->timing && node_child_count(directory) <= ENTRIES_A_LOOKUP)
		note_listing_time(prefetch, now - activity->relisted);
	activity->timing = false;
	client->absent += !found;
	if (++activity->lookups == listing_cost(prefetch) + 1)
		client->listing_credit = MIN(client->listing_credit + CREDIT_EARNED, MOST_CREDIT);
	if (activity->visited || activity->lookups < LOOKUPS_OF_A_VISIT ||
	    !relist_is_fresh(directory))
		return false;
	activity->visited = true;
	return true;
}
