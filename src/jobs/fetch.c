/* The second pass of a job: fetching one file of many. */
#include "private.h"

/* sshfs looks names up one at a time, except for about twice this long after a listing. */
#define LISTING_HELPS_FOR (10 * SECOND)
/* The kernel tells of a close only after it has returned. */
#define CLOSE_PATIENCE SECOND
#define CLOSE_POLL     (5 * MILLISECOND)

uint64_t job_cached_bytes(const struct job *job, struct node *file)
{
	assert_locked(tree_lock(job->tree));

	uint64_t size = node_size(file);
	enum copy_state state = node_copy_state(file);

	if (state != COPY_PARTIAL)
		return state == COPY_COMPLETE ? size : 0;
	return MIN(copy_bytes_of(job->jobs->store, node_id(file)), size - 1);
}

/*
 * Waits for the close of a copy that was dropped while open, because no new copy can be made until
 * then.
 */
static int await_dropped_copy(const struct job *job, const struct node *file)
{
	int64_t deadline = clock_monotonic() + CLOSE_PATIENCE;

	while (node_has_content(file) && node_is_current(file) &&
	       !copy_exists(job->jobs->store, node_id(file))) {
		if (clock_monotonic() > deadline)
			return -EBUSY;
		tree_wait(node_tree(file), clock_monotonic() + CLOSE_POLL);
	}
	return 0;
}

static void speed_up_opens(const struct node *file)
{
	struct node *directory = node_parent(file) ? node_get(node_parent(file)) : NULL;

	if (directory)
		relist_for_opens(directory, LISTING_HELPS_FOR);
	node_put(directory);
}

/*
 * Revalidates an expired copy and fetches the file, whose new version may be on a new node. Waits.
 */
static int fetch_checked(struct node *file)
{
	struct node *current;
	int error = fresh_attributes_life(file) || node_copy_state(file) != COPY_COMPLETE
			    ? 0
			    : fresh_ensure(file);

	if (error && error != -ESTALE)
		return error;
	error = resolve_id(node_tree(file), node_id(file), &current);
	if (error)
		return error;
	error = content_fetch(current, false);
	node_put(current);
	return error;
}

int job_fetch(struct job_worker *worker, struct node *file)
{
	assert_locked(tree_lock(node_tree(file)));

	struct job *job = worker->job;
	struct job_amount *done = &job->request->done;
	uint64_t size = node_size(file);
	uint64_t had = job_cached_bytes(job, file);

	if (had == size && !node_has_flag(file, META_NODE_EXPIRED))
		return 0;
	speed_up_opens(file);
	worker->id = node_id(file);
	worker->had = had;

	int error = await_dropped_copy(job, file);

	if (!error)
		error = fetch_checked(file);
	worker->id = 0;
	if (!error && had < size) {
		done->files++;
		done->bytes += size - had;
	}
	return error;
}
