/*
 * Recording the present burst, and the thread that replays start-up sets for it and saves it. A
 * client only adds a name to a table. Hits wake the thread only while a replay has names left.
 */
#include "bursts.h"

#include <stdlib.h>
#include <string.h>

#include <larder/base/thread.h>

#define PAUSE	    SECOND /* ends a burst */
#define MIN_MEMBERS 8
#define MAX_REPLAYS 4
#define MAX_WAITS   128

struct burst {
	int64_t began; /* by clock_monotonic() */
	bool waited;   /* a client had to wait for a member */
	bool filled;   /* the burst ended for lack of room */
	/* The burst began, or ended, because a file of the one before, or its own, was evicted. */
	bool began_at_eviction, ended_at_eviction;
	struct member_table table;
};

/* Guarded by the tree's lock. */
struct bursts {
	pthread_t thread;
	pthread_cond_t wake;
	bool stopping;
	bool guessing; /* a replay has names left */

	struct burst buffers[2];
	struct burst *present;
	struct burst *ended;  /* the other buffer until the thread has saved it, and then NULL */
	int64_t last_use;     /* by clock_monotonic() */
	uint64_t last_listed; /* the directory that the present burst listed last */
	struct member_wait waits[MAX_WAITS]; /* those that the thread has not taken yet */
	size_t wait_count;

	/* The thread's own. The replays belong to `ended`, or without that to `present`. */
	struct startup_sets *sets;
	struct replay *replays[MAX_REPLAYS]; /* the latest first; NULL if free */
	size_t followed;		     /* how many members the replays have been told of */
};

/* On a client's thread */

/* Does nothing while the burst before is still being saved. */
static void end_present(struct bursts *bursts)
{
	if (bursts->ended)
		return;
	bursts->ended = bursts->present;
	bursts->present = &bursts->buffers[bursts->present == bursts->buffers];
	bursts->last_listed = 0;
	bursts->wait_count = 0;
	pthread_cond_signal(&bursts->wake);
}

/*
 * Whether waiting for this member of the present burst means that a client is going through the
 * names again: the member has been evicted, or has expired, since the burst used it.
 */
static bool begins_again(const struct prefetch *prefetch, int position)
{
	const struct burst *burst = prefetch->bursts->present;
	const struct meta_set *set = &burst->table.set;
	unsigned flags = set->members[position].flags;

	if (set->count - position < MIN_MEMBERS || (flags & META_MEMBER_DIRECTORY))
		return false;
	return (flags & META_MEMBER_OPENED) ||
	       (prefetch->ttl && clock_monotonic() - burst->began >= prefetch->ttl);
}

/* Ends the present burst because a client has come back to its member at `position`. */
static void begin_again(struct bursts *bursts, int position)
{
	struct burst *before = bursts->present;
	bool evicted = member_was_opened(&before->table, position);

	end_present(bursts);
	if (bursts->present != before)
		before->ended_at_eviction = bursts->present->began_at_eviction = evicted;
}

static void record(struct prefetch *prefetch, const struct node *directory, const char *name,
		   unsigned flags, bool waits)
{
	struct bursts *bursts = prefetch->bursts;

	assert_locked(tree_lock(prefetch->tree));
	if (!prefetch->detecting || strlen(name) > NAME_MAX)
		return;

	uint64_t key = member_key(node_id(directory), name);
	int position = member_table_find(&bursts->present->table, key);

	if (position >= 0 && waits && begins_again(prefetch, position)) {
		begin_again(bursts, position);
		position = member_table_find(&bursts->present->table, key);
	}

	struct burst *burst = bursts->present;
	bool is_new = position < 0;

	if (is_new)
		position = member_table_add(&burst->table, key, node_id(directory), name);
	if (position < 0) {
		burst->filled = true;
		end_present(bursts);
		return;
	}
	burst->table.set.members[position].flags |= flags;
	burst->waited |= waits;
	/* A file that is read again and again does not keep a burst going. */
	if (is_new || waits)
		bursts->last_use = clock_monotonic();
	if (is_new && position == 0)
		burst->began = bursts->last_use;
	if (waits && bursts->wait_count < MAX_WAITS)
		bursts->waits[bursts->wait_count++] =
			(struct member_wait){ key, flags & META_MEMBER_OPENED };
	if (waits || (is_new && (bursts->guessing || position == 0)))
		pthread_cond_signal(&bursts->wake);
}

/* With a ttl of 0 every lookup waits, and no guess could help that. */
void bursts_note_miss(struct prefetch *prefetch, struct node *directory, const char *name)
{
	if (prefetch->ttl)
		record(prefetch, directory, name ? name : "", 0, true);
}

void bursts_note_lookup(struct prefetch *prefetch, struct node *directory, const char *name,
			const struct node *node)
{
	bool is_directory = node && node_type(node) == S_IFDIR;

	/* The listing stands for these names. Any `ls -l` would seem to repeat them in order. */
	if (node_id(directory) != prefetch->bursts->last_listed || is_directory)
		record(prefetch, directory, name, is_directory ? META_MEMBER_DIRECTORY : 0, false);
}

void bursts_note_listing(struct prefetch *prefetch, struct node *directory)
{
	record(prefetch, directory, "", 0, false);
	prefetch->bursts->last_listed = node_id(directory);
}

void bursts_note_open(struct prefetch *prefetch, struct node *file, bool cold)
{
	if (node_parent(file))
		record(prefetch, node_parent(file), node_basename(file), META_MEMBER_OPENED, cold);
}

bool bursts_explain(const struct prefetch *prefetch, const struct node *file)
{
	struct replay *const *replays = prefetch->bursts->replays;

	assert_locked(tree_lock(prefetch->tree));
	for (size_t i = 0; i < MAX_REPLAYS && replays[i] && node_parent(file); i++)
		if (replay_explains(replays[i],
				    member_key(node_id(node_parent(file)), node_basename(file))))
			return true;
	return false;
}

/* On the thread */

static void tell_replays(struct bursts *bursts, const struct burst *burst)
{
	for (; bursts->followed < burst->table.set.count; bursts->followed++)
		for (size_t i = 0; i < MAX_REPLAYS && bursts->replays[i]; i++)
			replay_note_use(bursts->replays[i], burst->table.keys[bursts->followed]);
}

/* Starts to replay the set that has the awaited member, unless a replay has it. Waits. */
static void take_wait(struct prefetch *prefetch, const struct burst *burst, struct member_wait wait)
{
	struct bursts *bursts = prefetch->bursts;
	struct replay **replays = bursts->replays;
	bool known = false;

	for (size_t i = 0; i < MAX_REPLAYS && replays[i]; i++)
		known |= replay_note_wait(replays[i], wait);

	int slot = known ? -1 : startup_sets_find(bursts->sets, wait);
	struct replay *replay = slot < 0 ? NULL : replay_create(prefetch, slot, wait.key);

	if (!replay)
		return;
	for (size_t i = 0; i < bursts->followed; i++)
		replay_note_use(replay, burst->table.keys[i]);
	replay_note_wait(replay, wait);
	replay_destroy(replays[MAX_REPLAYS - 1]);
	for (size_t i = MAX_REPLAYS - 1; i > 0; i--)
		replays[i] = replays[i - 1];
	replays[0] = replay;
}

/* Waits. */
static void follow_present(struct prefetch *prefetch)
{
	struct bursts *bursts = prefetch->bursts;
	const struct burst *burst = bursts->present;
	bool guessing = false;

	while (bursts->wait_count && !bursts->ended) {
		struct member_wait wait = bursts->waits[0];

		memmove(bursts->waits, bursts->waits + 1, --bursts->wait_count * sizeof(wait));
		take_wait(prefetch, burst, wait);
	}
	tell_replays(bursts, burst);
	for (size_t i = 0; i < MAX_REPLAYS && bursts->replays[i] && prefetch->detecting; i++)
		guessing |= replay_advance(prefetch, bursts->replays[i]);
	bursts->guessing = guessing;
}

/* Ends the replays. Returns the slot of the largest set that the burst has repeated, or -1. */
static int end_replays(struct bursts *bursts, const struct burst *burst)
{
	size_t most = 0;
	int slot = -1;

	for (size_t i = 0; i < MAX_REPLAYS && bursts->replays[i]; i++) {
		size_t repeated = replay_repeated_members(bursts->replays[i], &burst->table);

		if (repeated > most) {
			most = repeated;
			slot = replay_slot(bursts->replays[i]);
		}
		replay_destroy(bursts->replays[i]);
		bursts->replays[i] = NULL;
	}
	bursts->followed = 0;
	bursts->guessing = false;
	return slot;
}

/*
 * A burst of hits lacks the lookups that the kernel answered by itself, so it must not take the
 * place of a set. Nor may an endless stream of hits cause writes. A burst between two evictions is
 * a slice of steady work in a cache that is too small, and no program starts with it.
 */
static bool is_worth_saving(const struct bursts *bursts, const struct burst *burst, bool recurred)
{
	if (burst->began_at_eviction && burst->ended_at_eviction && !recurred)
		return false;
	return burst->table.set.count >= MIN_MEMBERS &&
	       (burst->waited ||
		(!burst->filled && !startup_sets_cover(bursts->sets, &burst->table)));
}

/* Lets a replay find the members' directories by their ids. Waits. */
static void save_backpointers(struct tree *tree, const struct meta_set *set)
{
	for (size_t i = 0; i < set->count; i++) {
		struct node *directory;

		if ((i && set->members[i].directory == set->members[i - 1].directory) ||
		    resolve_id(tree, set->members[i].directory, &directory) < 0)
			continue;
		backpointer_save(directory);
		node_put(directory);
		lock_release(tree_lock(tree));
		lock_acquire(tree_lock(tree));
	}
}

/* Waits. */
static void save_ended(struct prefetch *prefetch)
{
	struct bursts *bursts = prefetch->bursts;
	struct burst *burst = bursts->ended;
	int repeated = end_replays(bursts, burst);

	if (is_worth_saving(bursts, burst, repeated >= 0)) {
		save_backpointers(prefetch->tree, &burst->table.set);
		lock_release(tree_lock(prefetch->tree));
		startup_sets_save(bursts->sets, &burst->table, repeated);
		lock_acquire(tree_lock(prefetch->tree));
	}
	member_table_clear(&burst->table);
	burst->waited = burst->filled = false;
	burst->began_at_eviction = burst->ended_at_eviction = false;
	bursts->ended = NULL;
}

static void *run_bursts(void *argument)
{
	struct prefetch *prefetch = argument;
	struct bursts *bursts = prefetch->bursts;
	struct lock *lock = tree_lock(prefetch->tree);

	startup_sets_load(bursts->sets);
	lock_acquire(lock);
	while (bursts->ended || bursts->present->table.set.count || !bursts->stopping) {
		size_t count = bursts->present->table.set.count;

		if (bursts->ended)
			save_ended(prefetch);
		else if (!count)
			lock_wait(&bursts->wake, lock);
		else if (bursts->stopping || clock_monotonic() >= bursts->last_use + PAUSE)
			end_present(bursts);
		else if (bursts->wait_count || (bursts->guessing && bursts->followed < count))
			follow_present(prefetch);
		else
			lock_wait_until(&bursts->wake, lock, bursts->last_use + PAUSE);
	}
	lock_release(lock);
	return NULL;
}

int bursts_start(struct prefetch *prefetch)
{
	struct bursts *bursts = calloc(1, sizeof(*bursts));

	assert_unlocked(LOCK_TREE);
	if (!bursts)
		return -ENOMEM;
	pthread_cond_init(&bursts->wake, NULL);
	bursts->present = bursts->buffers;
	bursts->sets = startup_sets_create(store_meta(prefetch->store));
	prefetch->bursts = bursts;

	int error = bursts->sets
			    ? thread_start(&bursts->thread, "larder-bursts", run_bursts, prefetch)
			    : -ENOMEM;

	if (error) {
		free(bursts->sets);
		free(bursts);
		prefetch->bursts = NULL;
	}
	return error;
}

void bursts_stop(struct prefetch *prefetch)
{
	struct bursts *bursts = prefetch->bursts;

	assert_unlocked(LOCK_TREE);
	if (!bursts)
		return;
	lock_acquire(tree_lock(prefetch->tree));
	bursts->stopping = true;
	pthread_cond_signal(&bursts->wake);
	lock_release(tree_lock(prefetch->tree));
	pthread_join(bursts->thread, NULL);
	free(bursts->sets);
	free(bursts);
	prefetch->bursts = NULL;
}
