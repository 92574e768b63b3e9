/* The look-ahead thread, and the events that clients' threads pass to it. */
#include "lookahead.h"

#include <stdlib.h>

#include <larder/base/thread.h>

/* With a shorter ttl, what is listed ahead would mostly expire unused. */
#define LEAST_TTL SECOND

static bool is_on(const struct prefetch *prefetch)
{
	assert_locked(tree_lock(prefetch->tree));
	return prefetch->detecting && prefetch->ttl >= LEAST_TTL &&
	       listing_saves_lookups(prefetch->tree);
}

static void wake(struct lookahead *lookahead)
{
	lookahead->due = true;
	pthread_cond_signal(&lookahead->wake);
}

static void post(struct lookahead *lookahead, struct note note)
{
	if (lookahead->count == MAX_NOTES)
		return;
	node_get(note.visit.directory);
	lookahead->notes[(lookahead->first + lookahead->count++) % MAX_NOTES] = note;
	wake(lookahead);
}

/* A walk that finds everything fresh never wakes the thread. */
static void post_visit(struct lookahead *lookahead, struct visit visit)
{
	if (visit.missed || walkers_include(lookahead->walkers, visit.client.parent))
		post(lookahead, (struct note){ NOTE_VISIT, visit });
}

struct lookup_plan lookahead_plan_lookup(struct prefetch *prefetch, struct node *directory,
					 const struct tree_client *client)
{
	if (!is_on(prefetch))
		return (struct lookup_plan){ 0 };
	link_note_idle(prefetch);
	return lookups_note_miss(prefetch, directory, client->parent);
}

void lookahead_note_lookup(struct prefetch *prefetch, struct node *directory, bool found,
			   const struct tree_client *client)
{
	struct lookahead *lookahead = prefetch->lookahead;

	if (is_on(prefetch) && lookups_note_answer(prefetch, directory, found, client->parent)) {
		const struct directory_activity *activity =
			activity_in(&lookahead->activity, directory, clock_monotonic());

		post_visit(lookahead, (struct visit){ directory, *client, activity->relisted != 0,
						      .by_lookups = true });
	}
}

void lookahead_note_listing(struct prefetch *prefetch, struct node *directory,
			    const struct tree_client *client, bool missed)
{
	struct lookahead *lookahead = prefetch->lookahead;

	if (!is_on(prefetch))
		return;
	activity_in(&lookahead->activity, directory, clock_monotonic())->visited = true;
	post_visit(lookahead, (struct visit){ directory, *client, missed, .by_lookups = false });
}

void lookahead_note_cold_open(struct prefetch *prefetch, struct node *file,
			      const struct tree_client *client)
{
	if (!is_on(prefetch))
		return;
	neighbours_note_open(prefetch, file, client->parent);
	lookups_note_cold_open(prefetch, file, client->parent);
}

void lookahead_note_read(struct prefetch *prefetch, struct node *file)
{
	if (is_on(prefetch) && neighbours_note_read(prefetch, file))
		post(prefetch->lookahead,
		     (struct note){ NOTE_NEIGHBOURS, { .directory = node_parent(file) } });
}

void lookahead_note_task_end(struct prefetch *prefetch)
{
	assert_locked(tree_lock(prefetch->tree));
	if (prefetch->lookahead && !prefetch->lookahead->idle)
		wake(prefetch->lookahead);
}

static void take_note(struct prefetch *prefetch, struct lookahead *lookahead)
{
	struct note note = lookahead->notes[lookahead->first];

	lookahead->first = (lookahead->first + 1) % MAX_NOTES;
	lookahead->count--;
	if (!lookahead->stopping && note.type == NOTE_VISIT)
		walkers_note_visit(prefetch, &note.visit);
	else if (!lookahead->stopping)
		neighbours_begin(prefetch, note.visit.directory);
	node_put(note.visit.directory);
}

static void advance_and_wait(struct prefetch *prefetch, struct lookahead *lookahead)
{
	struct lock *lock = tree_lock(prefetch->tree);

	lookahead->due = false;
	lookahead->idle = false;

	int64_t for_walkers = walkers_advance(prefetch);
	int64_t for_neighbours = neighbours_advance(prefetch);
	int64_t deadline = MIN(for_walkers, for_neighbours);

	lookahead->idle = deadline == FOREVER;
	if (lookahead->due)
		return;
	if (lookahead->idle)
		lock_wait(&lookahead->wake, lock);
	else
		lock_wait_until(&lookahead->wake, lock, deadline);
}

static void *run_lookahead(void *argument)
{
	struct prefetch *prefetch = argument;

	lock_acquire(tree_lock(prefetch->tree));
	struct lookahead *lookahead = prefetch->lookahead;

	while (lookahead->count || !lookahead->stopping) {
		if (lookahead->count)
			take_note(prefetch, lookahead);
		else
			advance_and_wait(prefetch, lookahead);
	}
	walkers_finish(lookahead->walkers);
	neighbours_finish(lookahead->neighbourhoods);
	lock_release(tree_lock(prefetch->tree));
	return NULL;
}

int lookahead_start(struct prefetch *prefetch)
{
	struct lookahead *lookahead = calloc(1, sizeof(*lookahead));

	assert_unlocked(LOCK_TREE);
	if (!lookahead)
		return -ENOMEM;
	pthread_cond_init(&lookahead->wake, NULL);
	lock_acquire(tree_lock(prefetch->tree));
	int error = thread_start(&lookahead->thread, "larder-ahead", run_lookahead, prefetch);

	if (error)
		free(lookahead);
	else
		prefetch->lookahead = lookahead;
	lock_release(tree_lock(prefetch->tree));
	return error;
}

void lookahead_stop(struct prefetch *prefetch)
{
	struct lookahead *lookahead = prefetch->lookahead;

	assert_unlocked(LOCK_TREE);
	if (!lookahead)
		return;
	lock_acquire(tree_lock(prefetch->tree));
	lookahead->stopping = true;
	wake(lookahead);
	lock_release(tree_lock(prefetch->tree));
	pthread_join(lookahead->thread, NULL);
	lock_acquire(tree_lock(prefetch->tree));
	prefetch->lookahead = NULL;
	lock_release(tree_lock(prefetch->tree));
	free(lookahead);
}
