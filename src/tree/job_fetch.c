/* The second pass of an order: fetching one file of many. */
#include "job.h"

/* sshfs looks names up one at a time, except for about twice this long after a listing. */
#define LISTING_HELPS_FOR (10 * SECOND)
/* The kernel tells of a close only after it has returned. */
#define CLOSE_PATIENCE SECOND
#define CLOSE_POLL     (5 * MILLISECOND)

static enum copy_state state_of(const struct node *file)
{
	struct version version = version_of(file->tree, &file->record.attributes);

	if (file->standing != NODE_CURRENT)
		return COPY_ABSENT;
	return copy_state_of(file->tree->store, file->id, &version);
}

uint64_t job_cached_bytes(struct node *file)
{
	uint64_t size = file->record.attributes.st_size;
	enum copy_state state = state_of(file);

	if (state != COPY_PARTIAL)
		return state == COPY_COMPLETE ? size : 0;
	return MIN(copy_bytes_of(file->tree->store, file->id), size - 1);
}

void job_drop_doubted(struct node *file)
{
	if (!file->record.needs_recheck || file->standing != NODE_CURRENT)
		return;
	if (!file->content)
		copy_drop(file->tree->store, file->id);
	file->record.needs_recheck = file->content ? DOUBT_DUE_NOW : 0;
	node_save(file);
}

/* A copy that was dropped while open takes the place of a new one until it is closed. Waits. */
static int await_dropped_copy(const struct node *file)
{
	int64_t deadline = clock_monotonic() + CLOSE_PATIENCE;

	while (file->content && file->standing == NODE_CURRENT &&
	       !copy_exists(file->tree->store, file->id)) {
		if (clock_monotonic() > deadline)
			return -EBUSY;
		tree_wait(file->tree, clock_monotonic() + CLOSE_POLL);
	}
	return 0;
}

static void speed_up_opens(const struct node *file)
{
	struct node *directory = node_name(file) ? node_get(node_name(file)->parent) : NULL;

	if (directory)
		relist_for_opens(directory, LISTING_HELPS_FOR);
	node_put(directory);
}

/* The check may find a new version, which goes on as a new node. Waits. */
static int fetch_checked(struct node *file)
{
	struct node *current;
	int error = fresh_attributes_life(file) || state_of(file) != COPY_COMPLETE
			    ? 0
			    : fresh_ensure(file);

	if (error && error != -ESTALE)
		return error;
	error = reach_node(file->tree, file->id, &current);
	if (error)
		return error;
	error = errand_fetch(current, false);
	node_put(current);
	return error;
}

int job_fetch(struct job_worker *worker, struct node *file)
{
	struct order_amount *done = &worker->job->order->done;
	uint64_t size = file->record.attributes.st_size;
	uint64_t had = job_cached_bytes(file);

	if (had == size && !(file->record.flags & META_NODE_EXPIRED))
		return 0;
	speed_up_opens(file);
	worker->id = file->id;
	worker->had = had;

	int error = await_dropped_copy(file);

	if (!error)
		error = fetch_checked(file);
	worker->id = 0;
	if (!error && had < size) {
		done->files++;
		done->bytes += size - had;
	}
	return error;
}
