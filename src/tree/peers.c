/*
 * The thread that tells other machines what our chain expects after each file, and prefetches what
 * theirs expect. Ids mean nothing elsewhere, so they exchange paths.
 */
#include "scout.h"

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include <larder/base/thread.h>

#define MAX_OPENS	  4096
#define SUCCESSORS	  16
#define LEAST_PROBABILITY 0.4
/* A file is told of once its successors have been opened, and for the time being after a pause. */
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
	struct tree *tree;
	pthread_t thread;
	pthread_cond_t wake;
	int64_t stop_by; /* or 0 */

	struct open {
		uint64_t id;
		bool cold;
	} opens[MAX_OPENS];	     /* a ring */
	uint64_t noted, asked, told; /* positions in it */
	int64_t pause_due;

	struct hint hints[MAX_HINTS]; /* a ring of those that were followed */
	uint64_t hint_count;
	unsigned depth; /* how many to follow, by how well they have done */
};

/* Of a cached file only the 1st, 2nd, 4th… open counts, so hits cost the tier next to nothing. */
void peers_note_open(const struct node *node, bool cold)
{
	struct peers *peers = node->tree->peers;
	uint64_t accesses = node->record.accesses;

	if (!peers || (!cold && (accesses & (accesses - 1))))
		return;
	peers->opens[peers->noted++ % MAX_OPENS] = (struct open){ node->id, cold };
	peers->told = MAX(peers->told, peers->noted - MIN(peers->noted, MAX_OPENS));
	peers->asked = MAX(peers->asked, peers->noted - MIN(peers->noted, MAX_LAG));
	peers->pause_due = clock_monotonic() + PAUSE;
	pthread_cond_signal(&peers->wake);
}

/* Telling; the first two without the lock */

static size_t list_successors(struct tree *tree, uint64_t id, char paths[TIER_SUCCESSORS_MAX])
{
	struct engine_next next[SUCCESSORS];
	ssize_t count = history_next(tree->store, id, next, SUCCESSORS);
	size_t size = 0;

	for (ssize_t i = 0; i < count && next[i].probability >= LEAST_PROBABILITY; i++) {
		char *path;

		if (tree_path_of(tree, next[i].id, &path) < 0)
			continue;
		if (strlen(path) < TIER_SUCCESSORS_MAX - size)
			size = stpcpy(paths + size, path) + 1 - paths;
		free(path);
	}
	return size;
}

static void put_if_news(struct tree *tree, uint64_t id)
{
	char ours[TIER_SUCCESSORS_MAX], theirs[TIER_SUCCESSORS_MAX];
	size_t size = tier_is_up(tree->tier) ? list_successors(tree, id, ours) : 0;
	char *path;

	if (!size || tree_path_of(tree, id, &path) < 0)
		return;
	if (tier_get_successors(tree->tier, path, theirs) < (ssize_t)size ||
	    memcmp(ours, theirs, size) != 0)
		tier_put_successors(tree->tier, path, ours, size);
	free(path);
}

static void tell(struct peers *peers, uint64_t position)
{
	uint64_t id = peers->opens[position % MAX_OPENS].id;

	if (peers->stop_by && clock_monotonic() > peers->stop_by)
		return;
	lock_release(&peers->tree->lock);
	put_if_news(peers->tree, id);
	lock_acquire(&peers->tree->lock);
}

static void tell_latest(struct peers *peers)
{
	uint64_t end = peers->noted;

	peers->pause_due = FOREVER;
	for (uint64_t position = peers->told; position < end; position++)
		tell(peers, position);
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

/* Takes `path` apart. The node comes with a reference; or NULL. Waits. */
static struct node *resolve(struct tree *tree, char *path)
{
	struct node *node = node_get(tree->root);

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

/* Returns the size of the file, which is suggested unless that would take more than `room`. */
static uint64_t follow(struct peers *peers, char *path, uint64_t room)
{
	struct hint hint = { XXH3_64bits(path, strlen(path)), 0 };
	const struct hint *known = find_hint(peers, hint.path_hash);

	if (known)
		return known->size;

	struct node *node = resolve(peers->tree, path);
	bool wanted = node && node_type(node) == S_IFREG && walk_is_cold(node);

	hint.size = wanted ? node->record.attributes.st_size : 0;
	if (hint.size <= room)
		peers->hints[peers->hint_count++ % MAX_HINTS] = hint;
	if (wanted && hint.size <= room) {
		reach_remember(node);
		prefetch_suggest(peers->tree->store, node->id, hint.size, ENGINE_BY_PEERS);
	}
	node_put(node);
	return hint.size;
}

static void follow_all(struct peers *peers, char *paths, size_t size)
{
	uint64_t room = MIN(prefetch_room(peers->tree->store).capacity / 4, MAX_BYTES_AHEAD);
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
	struct tree *tree = peers->tree;
	char paths[TIER_SUCCESSORS_MAX];
	char *path;

	if (!open.cold || !tree->prefetching || peers->stop_by ||
	    unlocked(tree, tree_path_of(tree, open.id, &path)) < 0)
		return;

	bool foreseen = find_hint(peers, XXH3_64bits(path, strlen(path)));
	ssize_t size = unlocked(tree, tier_get_successors(tree->tier, path, paths));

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
	if (peers->noted - peers->told <= SUCCESSORS)
		return asks;
	tell(peers, peers->told++);
	return true;
}

static void *run_peers(void *argument)
{
	struct peers *peers = argument;
	struct tree *tree = peers->tree;

	lock_acquire(&tree->lock);
	while (!peers->stop_by) {
		if (take_turn(peers))
			continue;
		if (clock_monotonic() >= peers->pause_due)
			tell_latest(peers);
		else
			lock_wait_until(&peers->wake, &tree->lock, peers->pause_due);
	}
	if (peers->pause_due != FOREVER)
		tell_latest(peers);
	lock_release(&tree->lock);
	return NULL;
}

int peers_start(struct tree *tree)
{
	struct peers *peers = calloc(1, sizeof(*peers));

	if (!peers)
		return -ENOMEM;
	peers->tree = tree;
	peers->pause_due = FOREVER;
	peers->depth = SUCCESSORS;
	pthread_cond_init(&peers->wake, NULL);

	int error = thread_start(&peers->thread, "larder-peers", run_peers, peers);

	if (error)
		free(peers);
	else
		tree->peers = peers;
	return error;
}

void peers_stop(struct tree *tree)
{
	struct peers *peers = tree->peers;

	if (!peers)
		return;
	lock_acquire(&tree->lock);
	tree->peers = NULL;
	peers->stop_by = clock_monotonic() + LAST_MOMENT;
	pthread_cond_signal(&peers->wake);
	lock_release(&tree->lock);
	pthread_join(peers->thread, NULL);
	free(peers);
}
