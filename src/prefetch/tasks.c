/*
 * The prefetch tasks and their workers: fetching files and listing directories that no client has
 * asked for yet.
 */
#include "private.h"

#include <stdlib.h>

#include <larder/base/pool.h>

#define MAX_TASKS 1024
/* More workers would only delay the reads of clients at the server. */
#define MAX_WORKERS 16

/* Guarded by the tree's lock. */
struct tasks {
	struct node *queue[MAX_TASKS]; /* a ring, with a reference to each */
	size_t first, count;
	struct pool pool;
};

static void run_task(struct prefetch *prefetch, struct node *node, bool wanted)
{
	if (node_type(node) == S_IFDIR) {
		if (wanted)
			relist_if_unknown(node, true);
		return;
	}
	/* A client that opened the file first decides how much of it is fetched. */
	if (wanted && !node_is_open(node) && !node_has_flag(node, META_NODE_PEEKED))
		content_fetch(node, true);
	evictor_prefetch_done(prefetch->evictor, node_id(node));
}

static unsigned max_workers(void *owner)
{
	const struct prefetch *prefetch = owner;

	return MAX(MIN(prefetch->concurrency / 2, MAX_WORKERS), 1);
}

static bool has_task(void *prefetch)
{
	return tasks_waiting(prefetch);
}

static void run_next_task(void *owner)
{
	struct prefetch *prefetch = owner;
	struct tasks *tasks = prefetch->tasks;
	struct node *node = tasks->queue[tasks->first];

	assert(tasks->count);
	tasks->first = (tasks->first + 1) % MAX_TASKS;
	tasks->count--;
	pool_wake(&tasks->pool);
	backing_set_background(true);
	run_task(prefetch, node, !tasks->pool.stopping && !node_is_removed(node));
	node_put(node);
}

static const struct pool_ops workers = {
	.thread_name = "larder-prefetch",
	.max_threads = max_workers,
	.has_task = has_task,
	.run_task = run_next_task,
};

static int enqueue(struct prefetch *prefetch, struct node *node)
{
	struct tasks *tasks = prefetch->tasks;

	if (tasks->count == MAX_TASKS || tasks->pool.stopping ||
	    pool_ensure_thread(&tasks->pool) < 0)
		return -EAGAIN;
	/* A listing is quick, and the files that it leads to cannot be asked for without it. */
	if (node_type(node) == S_IFDIR) {
		tasks->first = (tasks->first + MAX_TASKS - 1) % MAX_TASKS;
		tasks->queue[tasks->first] = node_get(node);
	} else {
		tasks->queue[(tasks->first + tasks->count) % MAX_TASKS] = node_get(node);
	}
	tasks->count++;
	pool_wake(&tasks->pool);
	return 0;
}

void tasks_add_listing(struct prefetch *prefetch, struct node *directory)
{
	assert_locked(tree_lock(prefetch->tree));
	if (!node_was_listed(directory) && !node_is_being_listed(directory))
		enqueue(prefetch, directory);
}

size_t tasks_waiting(const struct prefetch *prefetch)
{
	assert_locked(tree_lock(prefetch->tree));
	return prefetch->tasks->count;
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
		error = enqueue(prefetch, node);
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
	assert(!tasks->count);
	free(tasks);
}
