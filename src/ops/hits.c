/* Answers from the hit table, and keeps the table in step with the tree. */
#include <larder/ops/hits.h>

#include <fcntl.h>
#include <sched.h>
#include <stdlib.h>

#include <larder/base/thread.h>
#include <larder/store/hits.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/opener.h>
#include <larder/tree/internal/pending.h>
#include <larder/tree/internal/version.h>

#include "hits.h"
#include "open.h"

/* The server's thread releases the tree lock after this many opens, or removals of entries. */
#define OPENS_AT_ONCE	 256
#define REMOVALS_AT_ONCE 8

/* An open of a node with one of these flags has more to do than the table can. */
#define UNSETTLED_FLAGS                                                                            \
	(META_NODE_EXPIRED | META_NODE_TYPE_ONLY | META_NODE_TOUCHED | META_NODE_OPEN_RETRY)

struct hit_server {
	struct tree *tree;
	pthread_t thread;
	atomic_bool stopping;
};

/* Counts of opens */

static void count_accesses(struct node *node, uint64_t accesses)
{
	if (accesses <= node->record.accesses)
		return;
	node->record.accesses = accesses;
	node->accesses_unsaved = true;
}

/* Call this for an entry that has left the table. */
static void save_usage(struct tree *tree, const struct hit_usage *usage)
{
	struct node *node = node_find(tree, usage->id);
	struct meta_node record;

	if (node) {
		node->in_hit_table = false;
		count_accesses(node, usage->accesses);
	} else if (usage->accesses && meta_node_get(tree->meta, usage->id, &record) == 0) {
		record.accesses = MAX(record.accesses, usage->accesses);
		meta_node_put(tree->meta, usage->id, &record);
	}
}

/* Removes up to `most` entries, to leave room for `more`. Returns whether it removed so many. */
static bool trim(struct tree *tree, unsigned more, unsigned most)
{
	struct hit_usage usage;

	for (; most && hits_exceed_limit(tree->hit_table, more) &&
	       hits_remove_unused(tree->hit_table, &usage);
	     most--)
		save_usage(tree, &usage);
	return !most;
}

/* Entering files */

void hit_note_open(struct content *content, const struct opening *opening)
{
	const struct tree *tree = content->node->tree;
	bool only_reads = (opening->flags & O_ACCMODE) == O_RDONLY;

	assert_locked(&tree->lock);
	content->hit_terms.epoch = only_reads ? hits_epoch(tree->hit_table) : 0;
	content->hit_terms.user = tree->partitions.count ? opening->user : HIT_ANY_USER;
}

void hit_note_close(struct content *content)
{
	struct node *node = content->node;

	assert_locked(&node->tree->lock);
	if (!node->tree->hit_listener || !content->hit_terms.epoch || content->holds > 1 ||
	    content->pending || node->standing != NODE_CURRENT || !node->lookups ||
	    node_size(node) >= COPY_SMALL_FILE)
		return;
	if (!node->in_hit_table)
		trim(node->tree, 1, 1);
	node->in_hit_table |= copy_enter_hit_table(content->copy, content->hit_terms);
}

/* Whether node_open() would do no more for a reader than to count the open. */
static bool is_settled(const struct node *node)
{
	const struct meta_node *record = &node->record;
	const struct tree *tree = node->tree;

	if (node_is_changing(node) || node->restamping || node->took_nodeid ||
	    !node->pages_current || writeback_holds(&record->attributes))
		return false;
	if ((record->flags & UNSETTLED_FLAGS) || record->needs_recheck ||
	    !(record->attributes.st_mode & S_IRUSR))
		return false;
	/* The partition and the rules go by the name that was used last. */
	if (record->entries != 1 && (tree->partitions.count || rules_exist(tree)))
		return false;
	return list_empty(&tree->retired) || !backing_may_hide_names(tree->backing);
}

static void resume(struct node *node)
{
	struct tree *tree = node->tree;
	struct node_info info;

	assert(node->standing == NODE_CURRENT && !node->content);
	if (!is_settled(node))
		return;
	fresh_describe(node, &info);

	const struct hit_node half = {
		.nodeid = node->nodeid,
		.accesses = node->record.accesses,
		.expires = node->record.checked + MIN(tree->ttl, FOREVER - node->record.checked),
		.version = version_of(tree, &node->record.attributes),
		.attributes = info.attributes,
	};

	hits_resume(tree->hit_table, node->id, &half);
}

/* Giving files back to the tree */

static struct handle *handle_for(struct node *node, const struct hit_usage *usage)
{
	const struct backing_user caller = *backing_user();
	struct content *content;

	if (content_get(node, &content) < 0)
		return NULL;

	struct handle *handle = handle_new(content, O_RDONLY);

	if (handle) {
		handle->hit = true;
		content->since = usage->since;
		backing_set_user(&(struct backing_user){ .uid = usage->client.user,
							 .gid = usage->client.group,
							 .thread = (pid_t)usage->client.thread });
		opener_note(handle);
		backing_set_user(&caller);
	}
	content_put(content);
	return handle;
}

static void close_promoted(struct hit *hit)
{
	struct handle *handle = hits_handle_of(hit);

	hits_free(hit);
	if (handle)
		handle_free(handle);
}

/* The entry stays in the table until its handle has the copy, which is thus never evictable. */
static void suspend(struct node *node)
{
	struct hit_table *table = node->tree->hit_table;
	struct hit_usage usage;

	node->in_hit_table = hits_suspend(table, node->id, &usage);
	if (!node->in_hit_table)
		return;
	count_accesses(node, usage.accesses);
	if (!usage.open)
		return;
	node->in_hit_table = false;
	hits_promote(table, usage.open, handle_for(node, &usage));
	if (hits_close(table, usage.open))
		close_promoted(usage.open);
}

static void drop(struct tree *tree, uint64_t id)
{
	struct hit_usage usage;

	if (hits_remove(tree->hit_table, id, &usage))
		save_usage(tree, &usage);
}

/* Passing opens on */

/* The observer does not hear of a file whose node is unloaded, which would take the database. */
static bool tell_observer(struct tree *tree, size_t most)
{
	const struct tree_observer *observer = &tree->observer;
	struct hit_event event;

	assert_locked(&tree->lock);
	for (; most && hit_queue_take(hits_queue(tree->hit_table), HIT_READER_TREE, &event);
	     most--) {
		struct node *node = node_find(tree, event.id);

		if (!node || !observer->opened)
			continue;
		count_accesses(node, event.accesses);
		observer->opened(observer->context, node,
				 &(struct tree_client){ event.thread, event.parent }, false);
	}
	return !most;
}

void hit_tell_observer(struct tree *tree)
{
	tell_observer(tree, SIZE_MAX);
}

static void *run_server(void *argument)
{
	struct hit_server *server = argument;
	struct tree *tree = server->tree;

	while (!server->stopping) {
		hit_queue_await(hits_queue(tree->hit_table));
		store_count_hits(tree->store);
		while (locked(tree, tell_observer(tree, OPENS_AT_ONCE)))
			continue;
		while (locked(tree, trim(tree, 0, REMOVALS_AT_ONCE)))
			sched_yield();
	}
	return NULL;
}

int hit_server_start(struct tree *tree, struct hit_server **result)
{
	static const struct hit_listener listener = { suspend, resume, drop };
	struct hit_server *server = malloc(sizeof(*server));

	if (!server)
		return -ENOMEM;
	*server = (struct hit_server){ .tree = tree };

	int error = thread_start(&server->thread, "larder-hits", run_server, server);

	if (error) {
		free(server);
		return error;
	}
	locked(tree, tree->hit_listener = &listener);
	*result = server;
	return 0;
}

void hit_server_stop(struct hit_server *server)
{
	if (!server)
		return;

	struct tree *tree = server->tree;
	struct hit_usage usage;

	server->stopping = true;
	hit_queue_wake(hits_queue(tree->hit_table));
	pthread_join(server->thread, NULL);
	free(server);
	store_count_hits(tree->store);

	lock_acquire(&tree->lock);
	hit_tell_observer(tree);
	while (hits_remove_any(tree->hit_table, &usage))
		save_usage(tree, &usage);
	tree->hit_listener = NULL;
	lock_release(&tree->lock);
}

/* Operations */

struct hit *hit_open(struct tree *tree, uint64_t nodeid, struct hit_client client, uint32_t parent)
{
	int64_t start = clock_monotonic();
	const struct hit_request request = { .id = nodeid_to_id(nodeid),
					     .nodeid = nodeid,
					     .client = client,
					     .parent = parent,
					     .now = tree_now(tree),
					     .grace = LOOKUP_GRACE };
	struct hit *hit =
		open_is_retry(tree, client.thread) ? NULL : hits_open(tree->hit_table, &request);

	if (hit)
		latency_add(&tree->latencies.opens[true], clock_monotonic() - start);
	return hit;
}

void hit_close(struct tree *tree, struct hit *hit)
{
	if (!hits_close(tree->hit_table, hit))
		return;
	lock_acquire(&tree->lock);
	close_promoted(hit);
	lock_release(&tree->lock);
}

bool hit_getattr(struct tree *tree, uint64_t nodeid, struct node_info *info)
{
	const struct hit_request request = { .id = nodeid_to_id(nodeid),
					     .nodeid = nodeid,
					     .now = tree_now(tree) };

	info->attributes_life = hits_stat(tree->hit_table, &request, &info->attributes);
	return info->attributes_life;
}

ssize_t hit_read(struct tree *tree, uint64_t nodeid, struct hit *hit, void *buffer, size_t count,
		 uint64_t offset)
{
	int64_t start = clock_monotonic();
	struct hit_copy copy;

	if (!hits_copy_of(tree->hit_table, hit, &copy))
		return -ESTALE;

	ssize_t result =
		store_read_hit(tree->store, nodeid_to_id(nodeid), &copy, buffer, count, offset);

	if (!hits_copy_of(tree->hit_table, hit, &copy))
		return -ESTALE;
	if (result >= 0)
		latency_add(&tree->latencies.reads[true], clock_monotonic() - start);
	return result;
}

static struct handle *promote(struct tree *tree, uint64_t nodeid, const struct hit *hit)
{
	struct node *node;

	if (!hits_handle_of(hit) && node_load(tree, nodeid_to_id(nodeid), &node) == 0)
		node_put(node);
	return hits_handle_of(hit);
}

struct handle *hit_handle(struct tree *tree, uint64_t nodeid, struct hit *hit)
{
	return locked(tree, promote(tree, nodeid, hit));
}
