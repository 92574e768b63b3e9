#include "reload.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>
#include <larder/base/thread.h>
#include <larder/store/eviction.h>

#include "fit.h"

#include "log_settings.h"
#include "succession.h"

#define READ_TIMEOUT (5 * SECOND)

/* The config file may lie on a mount that hangs, so a thread that can be abandoned reads it. */
struct reload_job {
	pthread_t thread;
	const struct config_source *source;
	struct config config;
	struct problem problem;
	int error;
};

static void *read_config(void *context)
{
	struct reload_job *job = context;

	job->error = config_load(&job->config, job->source, &job->problem);
	return NULL;
}

/* Waits for the reading thread, and frees nothing. At most one such thread is ever abandoned. */
static int await_job(struct daemon *daemon, struct reload_job *job, struct problem *problem)
{
	struct timespec deadline = { .tv_sec = (clock_wall() + READ_TIMEOUT) / SECOND };

	daemon->stuck_reload = pthread_timedjoin_np(job->thread, NULL, &deadline) ? job : NULL;
	if (daemon->stuck_reload)
		return problem_set(
			problem, -ETIMEDOUT,
			"the config file cannot be read: its filesystem does not answer");
	return 0;
}

static int load(struct daemon *daemon, struct config *config, struct problem *problem)
{
	struct reload_job *job = daemon->stuck_reload;
	int error = job ? await_job(daemon, job, problem) : 0;

	if (error)
		return error;
	free(job);
	job = calloc(1, sizeof(*job));
	if (!job)
		return problem_set(problem, -ENOMEM, "out of memory");
	job->source = daemon->options->source;
	error = thread_start(&job->thread, "larder-reload", read_config, job);
	if (error) {
		free(job);
		return thread_problem(problem, error);
	}
	error = await_job(daemon, job, problem);
	if (error)
		return error;
	*config = job->config;
	*problem = job->problem;
	error = job->error ? -EINVAL : 0;
	free(job);
	return error;
}

static int apply(struct daemon *daemon, const struct config *config, struct problem *problem)
{
	/* The steps that can fail come first. */
	int error = log_settings_apply(daemon, &config->log, problem);

	if (error)
		return error;
	error = evictor_configure(daemon->evictor, config, problem);
	if (error) {
		log_settings_apply(daemon, &daemon->config.log, &(struct problem){ 0 });
		return error;
	}
	backing_configure(daemon->backing, &config->backing);
	tree_configure(daemon->tree, config);
	writeback_configure(daemon->writeback, config, store_room(daemon->store).capacity);
	prefetch_configure(daemon->prefetch, config);
	jobs_configure(daemon->jobs, config);
	daemon->config = *config;
	return 0;
}

static void find_warnings(const struct daemon *daemon, struct reload_result *result)
{
	const struct daemon_options *options = daemon->options;
	char flags[512];

	for (size_t i = 0; i < daemon->config.warnings.count; i++)
		problem_set(&result->warnings[result->warning_count++], -EINVAL, "%s",
			    daemon->config.warnings.list[i]);
	config_list_overruling(&daemon->config, &options->config, options->source, flags,
			       sizeof(flags));
	if (*flags)
		problem_set(&result->warnings[result->warning_count++], -EEXIST,
			    "the file has changed, but the mount's flags win over it: %s; to use "
			    "the file's values, mount again without them",
			    flags);
	if (mount_paths_check_size(&daemon->paths, daemon->config.cache.size,
				   &result->warnings[result->warning_count]) < 0)
		result->warning_count++;
}

int reload_check_size(struct daemon *daemon, struct problem *problem)
{
	struct config config;
	uint64_t unused;
	int error = 0;

	lock_acquire(&daemon->reload_lock);
	if (load(daemon, &config, problem) == 0) {
		fit_sizes(daemon, &config);
		lock_acquire(store_lock(daemon->store));
		error = store_check_config(daemon->store, &config, &unused, problem);
		lock_release(store_lock(daemon->store));
	}
	lock_release(&daemon->reload_lock);
	return error;
}

int reload_run(struct daemon *daemon, struct reload_result *result, struct problem *problem)
{
	struct config config;
	int error;

	result->warning_count = 0;
	lock_acquire(&daemon->reload_lock);
	error = load(daemon, &config, problem);
	if (!error) {
		config_keep_fixed(&config, &daemon->config, result->need_remount,
				  sizeof(result->need_remount));
		fit_config(daemon, &config);
		error = apply(daemon, &config, problem);
	}
	if (!error) {
		succession_save_settings(daemon);
		find_warnings(daemon, result);
	}
	lock_release(&daemon->reload_lock);

	for (size_t i = 0; i < result->warning_count; i++)
		log_warning("%s", result->warnings[i].text);
	if (error)
		log_error("not reloaded, and nothing changed: %s", problem->text);
	else if (*result->need_remount)
		log_warning("reloaded, but these change only with a restart or a remount: %s",
			    result->need_remount);
	else
		log_info("reloaded the settings");
	return error;
}
