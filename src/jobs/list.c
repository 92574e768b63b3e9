/* The job that names the files which are cached or pinned. */
#include "private.h"

#include <stdlib.h>

#include <larder/ops/inspect.h>

/* An empty file has no copy, so it counts as cached once it has been opened. */
static bool is_worth_listing(const struct job *job, struct node *file)
{
	if (node_has_flag(file, META_NODE_TYPE_ONLY))
		return false;
	if (pin_reasons(job->jobs->store, node_id(file)))
		return true;
	return node_size(file) ? node_copy_state(file) != COPY_ABSENT : node_access_count(file) > 0;
}

/* The file may have been renamed, or used by another of its names, since the walk came to it. */
static int report(const struct job *job, const struct job_file *file)
{
	const struct job_request *request = job->request;

	if (request->user && !inspect_is_visible(job->tree, request->user, file->path, false))
		return 0;
	return request->listed(request->context, file);
}

static void visit_to_list(struct job *job, struct node *file, bool named)
{
	char *path;

	if (node_path(file, &path) < 0)
		return;

	struct job_file listed = { path, node_size(file), job_cached_bytes(job, file),
				   pin_reasons(job->jobs->store, node_id(file)) };

	job->request->found.files++;

	int error = unlocked(job->tree, report(job, &listed));

	if (error)
		job->error = error;
	free(path);
}

int job_list(struct job *job)
{
	return job_walk(job, &(struct job_walk){ snapshot_recall, visit_to_list,
						 .concerns = is_worth_listing,
						 .needs_no_backing = true });
}
