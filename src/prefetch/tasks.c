/*
 * The prefetch tasks and their workers: fetching files, listing directories and revalidating nodes
 * that no client has asked for yet.
 */
#include "private.h"

#include <stdlib.h>
#include <string.h>

#include <larder/base/pool.h>

#define MAX_TASKS 1024
/* More fetches at once would only delay the reads of clients at the server. */
#define MAX_RUNNING_FETCHES 16
/*
 * A filesystem on libfuse serves ten requests at once. With many more listings than that, the quick
 * stats that end each one wait behind the slow requests of the others, and a walk takes longer.
 */
#define MAX_RUNNING_METADATA 12
/* So many tasks in the queue keep the workers busy. */
#define SPARE_METADATA	   4
#define MAX_LISTED_ENTRIES 8192
/* sshfs and NFS keep the attributes from a listing for a while, which saves each open a lookup. */
#define LISTING_HELPS_FOR     SECOND
#define MAX_ENTRIES_FOR_OPENS 1024

struct task {
	enum task_type type;
	struct node *node; /* with a reference */
	uint64_t bytes;	   /* of a fetch */
	char *name;	   /* of a TASK_LOOK_UP, in the directory `node`; the task owns it */
};

struct queue {
	struct task ring[MAX_TASKS];
	size_t first, count;
	unsigned running;
};

/* Guarded by the tree's lock. */
struct tasks {
	struct queue fetches, metadata;
	struct pool pool;
};

static bool is_needed(enum task_type type, const struct node *node)
{
	switch (type) {
	case TASK_FETCH:
		/* A client that opened the file first decides how much of it is fetched. */
		return !node_is_open(node) && !node_has_flag(node, META_NODE_PEEKED);
	case TASK_LIST_UNKNOWN:
		return !node_was_listed(node) && !node_is_being_listed(node);
	case TASK_LIST:
		return !fresh_listing_life(node) && !node_is_being_listed(node) &&
		       relist_expected_entries(node) <= MAX_LISTED_ENTRIES;
	case TASK_LIST_FOR_OPENS:
		return listing_saves_lookups(node_tree(node)) &&
		       node_listing_age(node) > LISTING_HELPS_FOR && !node_is_being_listed(node) &&
		       relist_expected_entries(node) <= MAX_ENTRIES_FOR_OPENS;
	case TASK_REVALIDATE:
		return !fresh_attributes_life(node) && !node_is_changing(node);
	case TASK_LOOK_UP:
		return node_is_current(node) && !node_is_being_listed(node);
	}
	return false;
}

static void run_fetch(struct prefetch *prefetch, struct task task)
{
	bool cold = walk_is_cold(task.node);
	struct link_fetch fetch = link_begin_fetch(prefetch, task.bytes);
	int error = content_fetch(task.node, true);

	link_end_fetch(prefetch, &fetch, cold && !error);
}

static void look_up(struct prefetch *prefetch, struct node *directory, const char *name)
{
	struct node *node = NULL;

	if (lookup_is_fresh(directory, name))
		return;
	outcomes_note_name_guess(prefetch, directory, name);
	if (lookup_resolve(directory, name, &node) < 0)
		return;
	fresh_expire_if_young(node);
	node_put(node);
}

static void list_for_opens(struct node *directory)
{
	struct snapshot snapshot = { 0 };

	snapshot_take_anew(&snapshot, directory);
	snapshot_finish(&snapshot);
}

static void run_task(struct prefetch *prefetch, struct task task)
{
	switch (task.type) {
	case TASK_FETCH:
		run_fetch(prefetch, task);
		break;
	case TASK_LIST_UNKNOWN:
		outcomes_note_guess(prefetch, GUESS_LISTING, task.node);
		relist_if_unknown(task.node, true);
		break;
	case TASK_LIST:
		outcomes_note_guess(prefetch, GUESS_LISTING, task.node);
		relist_if_expired(task.node, MAX_LISTED_ENTRIES);
		break;
	case TASK_LIST_FOR_OPENS:
		list_for_opens(task.node);
		break;
	case TASK_REVALIDATE:
		outcomes_note_guess(prefetch, GUESS_REVALIDATION, task.node);
		fresh_ensure(task.node);
		break;
	case TASK_LOOK_UP:
		look_up(prefetch, task.node, task.name);
		break;
	}
	fresh_expire_if_young(task.node);
}

static unsigned max_fetches(const struct prefetch *prefetch)
{
	return MAX(MIN(prefetch->concurrency / 2, MAX_RUNNING_FETCHES), 1);
}

/* The backing module keeps a quarter of its calls for clients. */
static unsigned max_metadata(const struct prefetch *prefetch)
{
	return MIN(prefetch->concurrency - prefetch->concurrency / 4, MAX_RUNNING_METADATA);
}

static unsigned max_workers(void *prefetch)
{
	return max_fetches(prefetch) + max_metadata(prefetch);
}

/* A listing is quick, and the files that it leads to cannot be asked for without it. */
static struct queue *next_queue(struct prefetch *prefetch)
{
	struct tasks *tasks = prefetch->tasks;

	if (tasks->metadata.count && tasks->metadata.running < max_metadata(prefetch))
		return &tasks->metadata;
	if (tasks->fetches.count && tasks->fetches.running < max_fetches(prefetch))
		return &tasks->fetches;
	return NULL;
}

static bool has_task(void *prefetch)
{
	return next_queue(prefetch);
}

static void run_next_task(void *owner)
{
	struct prefetch *prefetch = owner;
	struct pool *pool = &prefetch->tasks->pool;
	struct queue *queue = next_queue(prefetch);
	struct task task = queue->ring[queue->first];

	queue->first = (queue->first + 1) % MAX_TASKS;
	queue->count--;
	queue->running++;
	pool_wake(pool);
	backing_set_background(true);
	if (!pool->stopping && (prefetch->enabled || task.type == TASK_FETCH) &&
	    !node_is_removed(task.node) && is_needed(task.type, task.node))
		run_task(prefetch, task);
	if (task.type == TASK_FETCH)
		evictor_prefetch_done(prefetch->evictor, node_id(task.node));
	else
		lookahead_note_task_end(prefetch);
	prefetch->link.queued_bytes -= task.bytes;
	queue->running--;
	node_put(task.node);
	free(task.name);
}

static const struct pool_ops workers = {
	.thread_name = "larder-prefetch",
	.max_threads = max_workers,
	.has_task = has_task,
	.run_task = run_next_task,
};

static int enqueue(struct prefetch *prefetch, enum task_type type, struct node *node)
{
	struct tasks *tasks = prefetch->tasks;
	struct queue *queue = type == TASK_FETCH ? &tasks->fetches : &tasks->metadata;
	uint64_t bytes = type == TASK_FETCH ? node_size(node) : 0;

	if (queue->count == MAX_TASKS || tasks->pool.stopping ||
	    pool_ensure_thread(&tasks->pool) < 0)
		return -EAGAIN;
	queue->ring[(queue->first + queue->count++) % MAX_TASKS] =
		(struct task){ .type = type, .node = node_get(node), .bytes = bytes };
	prefetch->link.queued_bytes += bytes;
	pool_wake(&tasks->pool);
	return 0;
}

int tasks_add(struct prefetch *prefetch, enum task_type type, struct node *node)
{
	assert_locked(tree_lock(prefetch->tree));
	assert(type != TASK_FETCH);
	/* With a ttl of 0, an answer has expired before anyone could use it. */
	if (!prefetch->enabled || (!prefetch->ttl && type != TASK_LIST_UNKNOWN))
		return -EAGAIN;
	return is_needed(type, node) ? enqueue(prefetch, type, node) : -EALREADY;
}

int tasks_add_lookup(struct prefetch *prefetch, struct node *directory, const char *name)
{
	struct queue *queue = &prefetch->tasks->metadata;
	char *copy = strdup(name);
	int error = copy ? tasks_add(prefetch, TASK_LOOK_UP, directory) : -EAGAIN;

	/* No worker can take the task before the tree lock is released. */
	if (error)
		free(copy);
	else
		queue->ring[(queue->first + queue->count - 1) % MAX_TASKS].name = copy;
	return error;
}

void tasks_add_listing(struct prefetch *prefetch, struct node *directory)
{
	tasks_add(prefetch, TASK_LIST_UNKNOWN, directory);
}

bool tasks_have_room_for_metadata(const struct prefetch *prefetch)
{
	const struct queue *queue = &prefetch->tasks->metadata;

	assert_locked(tree_lock(prefetch->tree));
	return queue->count + queue->running < max_metadata(prefetch) + SPARE_METADATA;
}

size_t tasks_waiting(const struct prefetch *prefetch)
{
	assert_locked(tree_lock(prefetch->tree));
	return prefetch->tasks->fetches.count;
}

static int add_fetch(struct prefetch *prefetch, uint64_t id)
{
	struct node *node;
	int error = resolve_id(prefetch->tree, id, &node);

	if (error)
		return error == -EAGAIN ? -EIO : error;
	if (node_type(node) != S_IFREG || node_has_content(node) ||
	    node_has_flag(node, META_NODE_PEEKED) || !rules_admit(node) ||
	    node_size(node) > prefetch->max_file_size)
		error = -EBUSY;
	else
		error = enqueue(prefetch, TASK_FETCH, node);
	node_put(node);
	return error;
}

static int start_prefetch(void *context, uint64_t id)
{
	struct prefetch *prefetch = context;

	return locked(prefetch->tree, add_fetch(prefetch, id));
}

int tasks_start(struct prefetch *prefetch)
{
	assert_unlocked(LOCK_TREE);
	prefetch->tasks = calloc(1, sizeof(*prefetch->tasks));
	if (!prefetch->tasks)
		return -ENOMEM;
	pool_init(&prefetch->tasks->pool, &workers, prefetch, tree_lock(prefetch->tree));
	evictor_set_prefetcher(prefetch->evictor,
			       &(struct evictor_prefetcher){ prefetch, start_prefetch });
	return 0;
}

void tasks_stop(struct prefetch *prefetch)
{
	struct tasks *tasks = prefetch->tasks;

	assert_unlocked(LOCK_TREE);
	if (!tasks)
		return;
	evictor_set_prefetcher(prefetch->evictor, NULL);
	lock_acquire(tree_lock(prefetch->tree));
	pool_drain(&tasks->pool);
	lock_release(tree_lock(prefetch->tree));
	assert(!tasks->fetches.count && !tasks->metadata.count);
	free(tasks);
}
