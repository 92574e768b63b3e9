/* Fetching files and listing directories that no client has asked for yet. */
#include "private.h"

#include <stdlib.h>

#include <larder/base/pool.h>

#define MAX_ERRANDS 1024
/* More would only stand in the way of demanded reads at the server. */
#define MAX_RUNNERS 16

/* Guarded by the tree's lock. */
struct errands {
	struct node *queue[MAX_ERRANDS]; /* a ring, with a reference to each */
	size_t first, count;
	struct pool pool;
};

/* The engine judged it by the size that it last saw. */
static bool is_too_large_to_guess(const struct node *node)
{
	return (uint64_t)node->record.attributes.st_size >
	       prefetch_room(node->tree->store).capacity / 2;
}

static int fetch_once(struct node *node, bool guess)
{
	struct content *content;
	int error = content_get(node, &content);

	if (error)
		return error;
	if (!node_is_open(node))
		content_assign_partition(content, PARTITION_NO_UID);
	if (!copy_status(content->copy).complete) {
		error = share_open(content) ? 0 : descriptor_use(&content->reader, NULL);
		/* A second try belongs to a client's open. */
		node->record.flags &= ~META_NODE_OPEN_RETRY;
		if (!error && guess && is_too_large_to_guess(node))
			error = -EFBIG;
		if (!error)
			error = unlocked(node->tree, copy_fetch(content->copy, guess));
		if (error == -EINTR && !node_is_open(node))
			copy_deactivate(content->copy);
	}
	content_put(content);
	return error;
}

int errand_fetch(struct node *node, bool guess)
{
	struct node *successor;
	int error = node->record.flags & (META_NODE_TYPE_ONLY | META_NODE_TOUCHED)
			    ? fresh_check(node)
			    : 0;

	if (!error)
		error = fetch_once(node, guess);
	if (error != -ESTALE || reach_node(node->tree, node->id, &successor) < 0)
		return error;
	successor->record.flags &= ~META_NODE_OPEN_RETRY;
	error = fetch_once(successor, guess);
	node_put(successor);
	return error;
}

static void run_errand(struct node *node, bool wanted)
{
	if (node_type(node) == S_IFDIR) {
		if (wanted)
			relist_if_unknown(node, true);
		return;
	}
	/* A client that has got there first decides how much of it is fetched. */
	if (wanted && !node_is_open(node) && !(node->record.flags & META_NODE_PEEKED))
		errand_fetch(node, true);
	prefetch_done(node->tree->store, node->id);
}

static unsigned max_runners(void *owner)
{
	const struct tree *tree = owner;

	return MAX(MIN(tree->concurrency / 2, MAX_RUNNERS), 1);
}

static bool has_errand(void *tree)
{
	return errands_waiting(tree);
}

static void run_next_errand(void *owner)
{
	struct tree *tree = owner;
	struct errands *errands = tree->errands;
	struct node *node = errands->queue[errands->first];

	errands->first = (errands->first + 1) % MAX_ERRANDS;
	errands->count--;
	pool_wake(&errands->pool);
	backing_set_background(true);
	run_errand(node, !errands->pool.stopping && node->standing != NODE_REMOVED);
	node_put(node);
}

static const struct pool_ops runners = {
	.thread_name = "larder-errand",
	.max_threads = max_runners,
	.has_task = has_errand,
	.run_task = run_next_errand,
};

static int enqueue(struct node *node)
{
	struct errands *errands = node->tree->errands;

	if (errands->count == MAX_ERRANDS || errands->pool.stopping ||
	    pool_ensure_thread(&errands->pool) < 0)
		return -EAGAIN;
	/* A listing is quick, and the files that it leads to cannot be asked for without it. */
	if (node_type(node) == S_IFDIR) {
		errands->first = (errands->first + MAX_ERRANDS - 1) % MAX_ERRANDS;
		errands->queue[errands->first] = node_get(node);
	} else {
		errands->queue[(errands->first + errands->count) % MAX_ERRANDS] = node_get(node);
	}
	errands->count++;
	pool_wake(&errands->pool);
	return 0;
}

void errands_list(struct node *directory)
{
	if (!directory->record.listed && !directory->listing)
		enqueue(directory);
}

size_t errands_waiting(const struct tree *tree)
{
	return tree->errands->count;
}

static int start_guess(struct tree *tree, uint64_t id)
{
	struct node *node;
	int error = reach_node(tree, id, &node);

	if (error)
		return error == -EAGAIN ? -EIO : error;
	if (node_type(node) != S_IFREG || node->content ||
	    (node->record.flags & META_NODE_PEEKED) || !rules_admit(node) ||
	    (uint64_t)node->record.attributes.st_size > tree->max_file_size)
		error = -EBUSY;
	else
		error = enqueue(node);
	node_put(node);
	return error;
}

static int start_prefetch(void *context, uint64_t id)
{
	struct tree *tree = context;

	return locked(tree, start_guess(tree, id));
}

int errands_start(struct tree *tree)
{
	tree->errands = calloc(1, sizeof(*tree->errands));
	if (!tree->errands)
		return -ENOMEM;
	pool_init(&tree->errands->pool, &runners, tree, &tree->lock);
	prefetch_set_prefetcher(tree->store, &(struct prefetcher){ tree, start_prefetch });
	return 0;
}

void errands_stop(struct tree *tree)
{
	struct errands *errands = tree->errands;

	if (!errands)
		return;
	prefetch_set_prefetcher(tree->store, NULL);
	lock_acquire(&tree->lock);
	pool_drain(&errands->pool);
	lock_release(&tree->lock);
	free(errands);
}
