/*
 * The thread that publishes in the tier which files our Markov chain expects after each file, and
 * suggests the files that other machines expect. Ids mean nothing elsewhere, so the machines
 * exchange paths.
 */
#include "private.h"

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include <larder/base/thread.h>

#define MAX_OPENS	  4096
#define SUCCESSORS	  16
#define LEAST_PROBABILITY 0.4
/*
 * A file's successors are published once SUCCESSORS more files have been opened, and provisionally
 * after a PAUSE without opens. A stop leaves LAST_MOMENT for the rest.
 */
#define PAUSE	    (200 * MILLISECOND)
#define LAST_MOMENT SECOND

/* An open that is further behind than this is not worth asking about any more. */
#define MAX_LAG		4
#define LEAST_DEPTH	2
#define MAX_BYTES_AHEAD (256 * MIB)
#define MAX_HINTS	128

struct hint {
	uint64_t path_hash, size;
};

/* Guarded by the tree's lock. */
struct peers {
	struct prefetch *prefetch;
	struct tree *tree;
	pthread_t thread;
	pthread_cond_t wake;
	int64_t stop_by; /* or 0 */

	struct open {
		uint64_t id;
		bool cold;
	} opens[MAX_OPENS];		  /* a ring */
	uint64_t noted, asked, published; /* positions in `opens` */
	int64_t pause_due;

	struct hint hints[MAX_HINTS]; /* a ring of the hints that were followed */
	uint64_t hint_count;
	unsigned depth; /* how many hints to follow, by how well they have done */
};

/* Of a cached file only the 1st, 2nd, 4th… open counts, so hits cost the tier next to nothing. */
void peers_note_open(struct prefetch *prefetch, const struct node *node, bool cold)
{
	assert_locked(tree_lock(prefetch->tree));

	struct peers *peers = prefetch->peers;
	uint64_t accesses = node_access_count(node);

	if (!peers || (!cold && (accesses & (accesses - 1))))
		return;
	peers->opens[peers->noted++ % MAX_OPENS] = (struct open){ node_id(node), cold };
	peers->published = MAX(peers->published, peers->noted - MIN(peers->noted, MAX_OPENS));
	peers->asked = MAX(peers->asked, peers->noted - MIN(peers->noted, MAX_LAG));
	peers->pause_due = clock_monotonic() + PAUSE;
	pthread_cond_signal(&peers->wake);
}

/* Publishing. list_successors() and put_if_changed() run without the tree lock. */

static size_t list_successors(struct prefetch *prefetch, uint64_t id,
			      char paths[TIER_SUCCESSORS_MAX])
{
	struct engine_next next[SUCCESSORS];
	ssize_t count = history_next(prefetch->evictor, id, next, SUCCESSORS);
	size_t size = 0;

	for (ssize_t i = 0; i < count && next[i].probability >= LEAST_PROBABILITY; i++) {
		char *path;

		if (tree_path_of(prefetch->tree, next[i].id, &path) < 0)
			continue;
		if (strlen(path) < TIER_SUCCESSORS_MAX - size)
			size = stpcpy(paths + size, path) + 1 - paths;
		free(path);
	}
	return size;
}

static void put_if_changed(struct prefetch *prefetch, uint64_t id)
{
	char ours[TIER_SUCCESSORS_MAX], theirs[TIER_SUCCESSORS_MAX];
	size_t size = tier_is_up(prefetch->tier) ? list_successors(prefetch, id, ours) : 0;
	char *path;

	assert_unlocked(LOCK_TREE);
	if (!size || tree_path_of(prefetch->tree, id, &path) < 0)
		return;
	if (tier_get_successors(prefetch->tier, path, theirs) < (ssize_t)size ||
	    memcmp(ours, theirs, size) != 0)
		tier_put_successors(prefetch->tier, path, ours, size);
	free(path);
}

static void publish(struct peers *peers, uint64_t position)
{
	uint64_t id = peers->opens[position % MAX_OPENS].id;

	if (peers->stop_by && clock_monotonic() > peers->stop_by)
		return;
	lock_release(tree_lock(peers->tree));
	put_if_changed(peers->prefetch, id);
	lock_acquire(tree_lock(peers->tree));
}

static void publish_latest(struct peers *peers)
{
	uint64_t end = peers->noted;

	peers->pause_due = FOREVER;
	for (uint64_t position = peers->published; position < end; position++)
		publish(peers, position);
}

/* Asking */

static const struct hint *find_hint(const struct peers *peers, uint64_t path_hash)
{
	for (size_t i = 0; i < MIN(peers->hint_count, MAX_HINTS); i++)
		if (peers->hints[i].path_hash == path_hash)
			return &peers->hints[i];
	return NULL;
}

static bool is_plain_name(const char *name)
{
	return *name && strcmp(name, ".") != 0 && strcmp(name, "..") != 0;
}

/* The node at `path`, with a reference; or NULL. Overwrites `path`. Waits. */
static struct node *resolve(struct tree *tree, char *path)
{
	struct node *node = node_get(tree_root(tree));

	while (node && path) {
		const char *name = strsep(&path, "/");
		struct node *parent = node;

		if (node_type(parent) != S_IFDIR || !is_plain_name(name) ||
		    lookup_resolve(parent, name, &node) < 0)
			node = NULL;
		node_put(parent);
	}
	return node;
}

/*
 * Suggests the file unless it is larger than `room`. Returns its size, or 0 if it needs no fetch.
 */
static uint64_t follow(struct peers *peers, char *path, uint64_t room)
{
	struct prefetch *prefetch = peers->prefetch;
	struct hint hint = { XXH3_64bits(path, strlen(path)), 0 };
	const struct hint *known = find_hint(peers, hint.path_hash);

	if (known)
		return known->size;

	struct node *node = resolve(peers->tree, path);
	bool wanted = node && node_type(node) == S_IFREG && walk_is_cold(node);

	hint.size = wanted ? node_size(node) : 0;
	if (hint.size <= room)
		peers->hints[peers->hint_count++ % MAX_HINTS] = hint;
	if (wanted && hint.size <= room) {
		backpointer_save(node);
		evictor_suggest(prefetch->evictor, node_id(node), hint.size, ENGINE_BY_PEERS);
	}
	node_put(node);
	return hint.size;
}

static void follow_all(struct peers *peers, char *paths, size_t size)
{
	struct prefetch *prefetch = peers->prefetch;
	uint64_t room = MIN(store_room(prefetch->store).capacity / 4, MAX_BYTES_AHEAD);
	char *path = paths;

	for (unsigned i = 0; i < peers->depth && path < paths + size && room && !peers->stop_by;
	     i++) {
		char *next = path + strlen(path) + 1;
		uint64_t taken = follow(peers, path, room);

		room -= MIN(taken, room);
		path = next;
	}
}

static void ask(struct peers *peers, struct open open)
{
	struct prefetch *prefetch = peers->prefetch;
	struct tree *tree = peers->tree;
	char paths[TIER_SUCCESSORS_MAX];
	char *path;

	if (!open.cold || !prefetch->enabled || peers->stop_by ||
	    unlocked(tree, tree_path_of(tree, open.id, &path)) < 0)
		return;

	bool foreseen = find_hint(peers, XXH3_64bits(path, strlen(path)));
	ssize_t size = unlocked(tree, tier_get_successors(prefetch->tier, path, paths));

	free(path);
	if (size < 0)
		return;
	peers->depth =
		foreseen ? MIN(2 * peers->depth, SUCCESSORS) : MAX(peers->depth / 2, LEAST_DEPTH);
	follow_all(peers, paths, size);
}

/* The thread */

/* Returns whether there was anything to do. */
static bool take_turn(struct peers *peers)
{
	bool asks = peers->asked < peers->noted;

	if (asks)
		ask(peers, peers->opens[peers->asked++ % MAX_OPENS]);
	if (peers->noted - peers->published <= SUCCESSORS)
		return asks;
	publish(peers, peers->published++);
	return true;
}

static void *run_peers(void *argument)
{
	struct peers *peers = argument;
	struct tree *tree = peers->tree;

	lock_acquire(tree_lock(tree));
	while (!peers->stop_by) {
		if (take_turn(peers))
			continue;
		if (clock_monotonic() >= peers->pause_due)
			publish_latest(peers);
		else
			lock_wait_until(&peers->wake, tree_lock(tree), peers->pause_due);
	}
	if (peers->pause_due != FOREVER)
		publish_latest(peers);
	lock_release(tree_lock(tree));
	return NULL;
}

int peers_start(struct prefetch *prefetch)
{
	struct peers *peers = calloc(1, sizeof(*peers));

	assert_unlocked(LOCK_TREE);
	if (!peers)
		return -ENOMEM;
	peers->prefetch = prefetch;
	peers->tree = prefetch->tree;
	peers->pause_due = FOREVER;
	peers->depth = SUCCESSORS;
	pthread_cond_init(&peers->wake, NULL);

	int error = thread_start(&peers->thread, "larder-peers", run_peers, peers);

	if (error)
		free(peers);
	else
		prefetch->peers = peers;
	return error;
}

void peers_stop(struct prefetch *prefetch)
{
	struct peers *peers = prefetch->peers;

	assert_unlocked(LOCK_TREE);
	if (!peers)
		return;
	lock_acquire(tree_lock(peers->tree));
	prefetch->peers = NULL;
	peers->stop_by = clock_monotonic() + LAST_MOMENT;
	pthread_cond_signal(&peers->wake);
	lock_release(tree_lock(peers->tree));
	pthread_join(peers->thread, NULL);
	free(peers);
}
