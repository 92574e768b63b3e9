/* What each order does to a file. */
#include "job.h"

#include <sched.h>
#include <stdlib.h>

static struct pin_file pin_file_of(const struct node *file)
{
	return (struct pin_file){ file->id, file->record.attributes.st_size };
}

static void add(struct order_amount *amount, uint64_t bytes)
{
	amount->files++;
	amount->bytes += bytes;
}

/* Returns the bytes that are cached. */
static uint64_t count(struct job *job, struct node *file)
{
	struct order *order = job->order;
	uint64_t size = file->record.attributes.st_size;
	uint64_t cached = job_cached_bytes(file);

	add(&order->found, size);
	order->cached.files += cached == size;
	order->cached.bytes += cached;
	order->pinned += pin_reasons(job->tree->store, file->id) != 0;
	return cached;
}

/* The next file of the second pass, with a reference; NULL if it cannot be found any more. */
static struct node *next_file(struct job *job)
{
	struct node *file;

	return reach_node(job->tree, job->files[job->files_taken++].id, &file) < 0 ? NULL : file;
}

/* status */

static void visit_to_count(struct job *job, struct node *file, bool named)
{
	count(job, file);
}

static int run_status(struct job *job)
{
	return job_walk(job, &(struct job_walk){ snapshot_take, .visit = visit_to_count });
}

/* warm and pin */

static const char *why_left_out(struct node *file)
{
	if ((uint64_t)file->record.attributes.st_size > file->tree->max_file_size)
		return "it is larger than cache.max_file_size";
	return rules_admit(file) ? NULL
				 : "cache.include or cache.exclude keeps it out of the cache";
}

static void visit_to_fetch(struct job *job, struct node *file, bool named)
{
	const char *reason = why_left_out(file);

	if (reason && named)
		job_fail(job, file, NULL, reason);
	else if (reason)
		job->order->left_out++;
	if (reason)
		return;
	if (version_doubt_is_due(file))
		job_drop_doubted(file);
	job->missing_bytes += file->record.attributes.st_size - count(job, file);
	reach_remember(file);
	job_add_file(job, file);
}

static bool fetch_next(struct job_worker *worker)
{
	struct job *job = worker->job;

	if (job->files_taken == job->file_count)
		return false;

	struct node *file = next_file(job);
	int error = file ? job_fetch(worker, file) : -ENOENT;

	if (error)
		job_fail(job, file, NULL, job_reason(error));
	node_put(file);
	unlocked(job->tree, sched_yield());
	return true;
}

static int pin_all(struct job *job)
{
	struct tree *tree = job->tree;
	int error = 0;

	for (job->files_taken = 0; job->files_taken < job->file_count && !error;) {
		struct node *file = next_file(job);

		if (file)
			error = pin_set(tree->store, pin_file_of(file), PIN_BY_COMMAND, true);
		node_put(file);
		unlocked(tree, sched_yield());
	}
	lock_release(&tree->lock);
	meta_sync(tree->meta);
	lock_acquire(&tree->lock);
	return error;
}

/* The files are held meanwhile: in a full cache, most policies would have them evict each other. */
static int fetch_all(struct job *job, bool pin)
{
	struct tree *tree = job->tree;
	int error = unlocked(
		tree, pins_hold(tree->store, job->files, job->file_count, &job->order->room));

	if (error)
		return error == -ENOSPC && !pin ? job_run(job, fetch_next) : error;
	if (pin)
		error = pin_all(job);
	if (!error)
		error = job_run(job, fetch_next);
	lock_release(&tree->lock);
	pins_release(tree->store, job->files, job->file_count);
	lock_acquire(&tree->lock);
	return error;
}

static int walk_and_fetch(struct job *job)
{
	bool pin = job->order->kind == ORDER_PIN;
	int error = job_walk(job, &(struct job_walk){ snapshot_take, .visit = visit_to_fetch,
						      .lists_the_way = pin });

	if (error)
		return error;
	/* Room would be made for files that cannot come. */
	if (job->missing_bytes && backing_is_down(job->tree->backing))
		return -EHOSTDOWN;
	/* To hold a file costs it its place in the policy's order. */
	return pin || job->missing_bytes ? fetch_all(job, pin) : job_run(job, fetch_next);
}

/* Between the two passes a file is known only by its id, which would go with its name. */
static int run_warm(struct job *job)
{
	job->tree->janitor.warmings++;

	int error = walk_and_fetch(job);

	job->tree->janitor.warmings--;
	return error;
}

/* unpin and evict */

static void visit_to_unpin(struct job *job, struct node *file, bool named)
{
	struct store *store = job->tree->store;
	unsigned reasons = pin_reasons(store, file->id);

	add(&job->order->found, file->record.attributes.st_size);
	if (reasons & PIN_BY_COMMAND)
		pin_set(store, pin_file_of(file), PIN_BY_COMMAND, false);
	if (reasons == PIN_BY_COMMAND)
		add(&job->order->done, file->record.attributes.st_size);
	job->order->pinned += !!(reasons & PIN_BY_SETTING);
}

static void visit_to_evict(struct job *job, struct node *file, bool named)
{
	struct store *store = job->tree->store;
	uint64_t cached = count(job, file);

	if (pin_reasons(store, file->id)) {
		if (named)
			job_fail(job, file, NULL, "it is pinned; unpin it first");
	} else if (cached) {
		copy_drop(store, file->id);
		add(&job->order->done, cached);
	}
}

static int run_release(struct job *job)
{
	bool unpin = job->order->kind == ORDER_UNPIN;

	return job_walk(job, &(struct job_walk){ snapshot_recall,
						 unpin ? visit_to_unpin : visit_to_evict,
						 .needs_no_backing = true });
}

/* refresh */

/* A directory of which nothing is remembered has nothing to be wrong about. */
static int list_anew(struct snapshot *snapshot, struct node *directory)
{
	int error = snapshot_recall(snapshot, directory);
	bool known = snapshot->count || directory->record.listed || directory->lookups;

	snapshot_finish(snapshot);
	if (error || !known)
		return error;
	if (directory == directory->tree->root)
		fresh_glance_at_root(directory->tree, NULL);
	change_forget_xattrs(directory);
	return snapshot_take_anew(snapshot, directory);
}

static void visit_to_refresh(struct job *job, struct node *file, bool named)
{
	add(&job->order->found, file->record.attributes.st_size);
	if (file->record.flags & META_NODE_XATTRS_CURRENT)
		change_forget_xattrs(file);
	job_drop_doubted(file);
	tree_tell_node_changed(file);
	if (!job->tree->remote || !copy_exists(job->tree->store, file->id))
		return;
	reach_remember(file);
	job_add_file(job, file);
}

/* sshfs answers listings and stats from a cache of its own, but not opens. */
static bool check_next(struct job_worker *worker)
{
	struct job *job = worker->job;

	if (job->files_taken == job->file_count)
		return false;

	struct node *file = next_file(job);
	int error = file && !file->changes && !file->edited ? fresh_check_by_opening(file) : 0;

	if (error && error != -ESTALE)
		job_fail(job, file, NULL, job_reason(error));
	node_put(file);
	return true;
}

static int run_refresh(struct job *job)
{
	int error = job_walk(
		job, &(struct job_walk){ list_anew, visit_to_refresh, .checks_names = true });

	return error ? error : job_run(job, check_next);
}

int order_run(struct tree *tree, struct order *order)
{
	static int (*const runners[])(struct job * job) = {
		[ORDER_WARM] = run_warm,       [ORDER_PIN] = run_warm,
		[ORDER_UNPIN] = run_release,   [ORDER_EVICT] = run_release,
		[ORDER_REFRESH] = run_refresh, [ORDER_STATUS] = run_status,
	};
	struct job job;

	job_init(&job, tree, order);
	lock_acquire(&tree->lock);

	int error = runners[order->kind](&job);

	job_finish(&job);
	lock_release(&tree->lock);
	return error;
}
