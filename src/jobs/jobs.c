/* Starting, configuring and stopping the module. */
#include "private.h"

#include <stdlib.h>

void jobs_configure(struct jobs *jobs, const struct config *config)
{
	lock_acquire(tree_lock(jobs->tree));
	jobs->concurrency = config->backing.concurrency;
	jobs->max_file_size = config->cache.max_file_size;
	jobs->has_partitions = config->partitions.count > 0;
	pinner_wake(jobs);
	lock_release(tree_lock(jobs->tree));
}

int jobs_create(struct tree *tree, struct store *store, struct backing *backing,
		const struct config *config, struct jobs **result)
{
	struct jobs *jobs = malloc(sizeof(*jobs));

	if (!jobs)
		return -ENOMEM;
	*jobs = (struct jobs){
		.tree = tree,
		.store = store,
		.backing = backing,
		.remote = backing_is_remote(backing),
		.pinner.wake = PTHREAD_COND_INITIALIZER,
	};
	jobs_configure(jobs, config);

	int error = pinner_start(jobs);

	if (error)
		free(jobs);
	else
		*result = jobs;
	return error;
}

void jobs_destroy(struct jobs *jobs)
{
	if (!jobs)
		return;
	pinner_stop(jobs);
	free(jobs);
}
