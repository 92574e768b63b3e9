#include "log_settings.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/log.h>
#include <larder/base/path.h>

/* The file need not exist, but then its directory must. */
static bool leads_into(const char *file, const char *directory)
{
	char parent[PATH_MAX], resolved[PATH_MAX];

	if (path_is_within(file, directory))
		return true;
	(void)snprintf(parent, sizeof(parent), "%.*s/", (int)(strrchr(file, '/') - file), file);
	return (realpath(file, resolved) || realpath(parent, resolved)) &&
	       path_is_within(resolved, directory);
}

/* The daemon logs while it holds locks, so a write that waited for it or for BACKING could hang. */
static int check_place(const struct mount_paths *paths, const char *file, struct problem *problem)
{
	const char *const directories[] = { paths->mountpoint, paths->backing };

	for (size_t i = 0; i < ARRAY_SIZE(directories); i++)
		if (leads_into(file, directories[i]))
			return problem_set(problem, -EINVAL,
					   "log.file %s lies inside %s; put it on a local disk",
					   file, directories[i]);
	return 0;
}

int log_settings_apply(const struct daemon *daemon, const struct config_log *config,
		       struct problem *problem)
{
	int error = *config->file ? check_place(&daemon->paths, config->file, problem) : 0;

	if (error)
		return error;
	error = log_use_file(config->file);
	if (error)
		return problem_set(problem, error, "cannot open the log %s: %s; change log.file",
				   config->file, strerror(-error));
	log_set_level(config->level);
	return 0;
}
