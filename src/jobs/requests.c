/* What each kind of job request does to a file. */
#include "private.h"

#include <sched.h>
#include <stdlib.h>

#include <larder/writeback/writeback.h>

static struct pin_file pin_file_of(const struct node *file)
{
	return (struct pin_file){ node_id(file), node_size(file) };
}

static void add(struct job_amount *amount, uint64_t bytes)
{
	amount->files++;
	amount->bytes += bytes;
}

/* Adds the file to the request's totals, and returns how many of its bytes are cached. */
static uint64_t count(struct job *job, struct node *file)
{
	struct job_request *request = job->request;
	uint64_t size = node_size(file);
	uint64_t cached = job_cached_bytes(job, file);

	add(&request->found, size);
	request->cached.files += cached == size;
	request->cached.bytes += cached;
	request->pinned += pin_reasons(job->jobs->store, node_id(file)) != 0;
	return cached;
}

/* The next file of the second pass, with a reference; NULL if it cannot be found any more. */
static struct node *next_file(struct job *job)
{
	struct node *file;

	return resolve_id(job->tree, job->files[job->files_taken++].id, &file) < 0 ? NULL : file;
}

/* status */

static void visit_to_count(struct job *job, struct node *file, bool named)
{
	const char *name = node_basename(file);

	job->request->conflict_copies += name && writeback_is_conflict_name(name);
	count(job, file);
}

static int run_status(struct job *job)
{
	return job_walk(job, &(struct job_walk){ snapshot_take, .visit = visit_to_count });
}

/* warm and pin */

static const char *why_left_out(const struct job *job, struct node *file)
{
	if (node_size(file) > job->jobs->max_file_size)
		return "it is larger than cache.max_file_size";
	return rules_admit(file) ? NULL
				 : "cache.include or cache.exclude keeps it out of the cache";
}

static void visit_to_fetch(struct job *job, struct node *file, bool named)
{
	const char *reason = why_left_out(job, file);

	if (reason && named)
		job_fail(job, file, NULL, reason);
	else if (reason)
		job->request->left_out++;
	if (reason)
		return;
	if (version_recheck_is_due(file))
		version_drop_racy_copy(file);
	job->missing_bytes += node_size(file) - count(job, file);
	backpointer_save(file);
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
			error = pin_set(job->jobs->store, pin_file_of(file), PIN_BY_COMMAND, true);
		node_put(file);
		unlocked(tree, sched_yield());
	}
	lock_release(tree_lock(tree));
	meta_sync(store_meta(job->jobs->store));
	lock_acquire(tree_lock(tree));
	return error;
}

/*
 * The files are held against eviction during the fetch. In a full cache, most policies would
 * otherwise have them evict each other.
 */
static int fetch_all(struct job *job, bool pin)
{
	struct tree *tree = job->tree;
	int error = unlocked(tree, pins_hold(job->jobs->store, job->files, job->file_count,
					     &job->request->room));

	if (error)
		return error == -ENOSPC && !pin ? overflow_fetch(job, true, fetch_next) : error;
	if (pin)
		error = pin_all(job);
	if (!error)
		error = job_run(job, fetch_next);
	lock_release(tree_lock(tree));
	pins_release(job->jobs->store, job->files, job->file_count);
	lock_acquire(tree_lock(tree));
	return error;
}

static int walk_and_fetch(struct job *job)
{
	bool pin = job->request->kind == JOB_PIN;
	int error = job_walk(job, &(struct job_walk){ snapshot_take, .visit = visit_to_fetch,
						      .lists_the_way = pin });

	if (error)
		return error;
	/* Room would be made for files that cannot come. */
	if (job->missing_bytes && backing_is_down(job->jobs->backing))
		return -EHOSTDOWN;
	/* A held file is in no partition, so a guest's would take the shares of other users. */
	if (job->missing_bytes && job->request->user && job->jobs->has_partitions)
		return overflow_fetch(job, false, fetch_next);
	/* A held file loses its position in the eviction order, so hold only if needed. */
	return pin || job->missing_bytes ? fetch_all(job, pin) : job_run(job, fetch_next);
}

/*
 * Between the two passes a file is known only by its id, which would be lost if the name reclaimer
 * forgot its name.
 */
static int run_warm(struct job *job)
{
	reclaimer_inhibit(job->tree);

	int error = walk_and_fetch(job);

	reclaimer_allow(job->tree);
	return error;
}

/* unpin and evict */

static void visit_to_unpin(struct job *job, struct node *file, bool named)
{
	struct store *store = job->jobs->store;
	unsigned reasons = pin_reasons(store, node_id(file));

	add(&job->request->found, node_size(file));
	if (reasons & PIN_BY_COMMAND)
		pin_set(store, pin_file_of(file), PIN_BY_COMMAND, false);
	if (reasons == PIN_BY_COMMAND)
		add(&job->request->done, node_size(file));
	job->request->pinned += !!(reasons & PIN_BY_SETTING);
}

static void visit_to_evict(struct job *job, struct node *file, bool named)
{
	struct store *store = job->jobs->store;
	uint64_t cached = count(job, file);

	if (pin_reasons(store, node_id(file))) {
		if (named)
			job_fail(job, file, NULL, "it is pinned; unpin it first");
	} else if (node_has_unsent_bytes(file)) {
		job->request->unsent++;
		if (named)
			job_fail(job, file, NULL, "it is not yet sent; run 'larder sync' first");
	} else if (cached) {
		copy_drop(store, node_id(file));
		add(&job->request->done, cached);
	}
}

static int run_release(struct job *job)
{
	bool unpin = job->request->kind == JOB_UNPIN;

	return job_walk(job, &(struct job_walk){ snapshot_recall,
						 unpin ? visit_to_unpin : visit_to_evict,
						 .needs_no_backing = true });
}

/* refresh */

/* A directory of which nothing is remembered has nothing to be wrong about. */
static int list_anew(struct snapshot *snapshot, struct node *directory)
{
	int error = snapshot_recall(snapshot, directory);
	bool known =
		snapshot->count || node_was_listed(directory) || node_is_known_to_kernel(directory);

	snapshot_finish(snapshot);
	if (error || !known)
		return error;
	if (directory == tree_root(node_tree(directory)))
		fresh_poll_root(node_tree(directory), NULL);
	change_forget_xattrs(directory);
	return snapshot_take_anew(snapshot, directory);
}

static void visit_to_refresh(struct job *job, struct node *file, bool named)
{
	add(&job->request->found, node_size(file));
	if (node_has_flag(file, META_NODE_XATTRS_CURRENT))
		change_forget_xattrs(file);
	version_drop_racy_copy(file);
	tree_invalidate_node(file);
	if (!job->jobs->remote || !copy_exists(job->jobs->store, node_id(file)))
		return;
	backpointer_save(file);
	job_add_file(job, file);
}

/* sshfs answers listings and stats from a cache of its own, but not opens. */
static bool check_next(struct job_worker *worker)
{
	struct job *job = worker->job;

	if (job->files_taken == job->file_count)
		return false;

	struct node *file = next_file(job);
	int error = file && !node_is_changing(file) ? fresh_revalidate_by_opening(file) : 0;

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

int jobs_run(struct jobs *jobs, struct job_request *request)
{
	static int (*const handlers[])(struct job * job) = {
		[JOB_WARM] = run_warm,	   [JOB_PIN] = run_warm,	[JOB_UNPIN] = run_release,
		[JOB_EVICT] = run_release, [JOB_REFRESH] = run_refresh, [JOB_STATUS] = run_status,
		[JOB_LIST] = job_list,
	};
	struct tree *tree = jobs->tree;
	struct job job;

	job_init(&job, jobs, request);
	lock_acquire(tree_lock(tree));

	int error = handlers[request->kind](&job);

	job_finish(&job);
	lock_release(tree_lock(tree));
	return error;
}
