#include "fit.h"

#include <string.h>
#include <sys/statvfs.h>

#include <larder/base/log.h>
#include <larder/base/path.h>
#include <larder/config/fit.h>

static bool has_directory(void *backing, const char *path)
{
	struct stat attributes;

	return backing_stat(backing, &(struct backing_target){ .path = path + 1 }, &attributes) ==
		       0 &&
	       S_ISDIR(attributes.st_mode);
}

/* A path as the user typed it may lead through a symlink, and so differ from the resolved one. */
static const char *as_typed(char path[PATH_MAX], const struct daemon *daemon, const char *typed)
{
	if (path_join(path, daemon->options->source->directory, typed) != 0)
		return NULL;
	for (size_t length = strlen(path); length > 1 && path[length - 1] == '/';)
		path[--length] = '\0';
	return path;
}

void fit_config(struct daemon *daemon, struct config *config)
{
	char mountpoint[PATH_MAX], backing[PATH_MAX];
	const struct config_mount mount = {
		.roots = { daemon->paths.mountpoint, daemon->paths.backing,
			   as_typed(mountpoint, daemon, daemon->options->mountpoint),
			   as_typed(backing, daemon, daemon->options->backing) },
		.has_directory = has_directory,
		.context = daemon->backing,
	};
	struct statvfs disk;
	uint64_t disk_size = statvfs(daemon->paths.cache, &disk) == 0
				     ? (uint64_t)disk.f_blocks * disk.f_frsize
				     : 0;

	config_fit_sizes(config, disk_size, daemon->dir ? daemon->dir->default_size : 0);
	config_fit_globs(config, &mount);
}

void fit_at_start(struct daemon *daemon)
{
	const struct config_warnings *warnings = &daemon->config.warnings;
	size_t shown = warnings->count;

	fit_config(daemon, &daemon->config);
	for (; shown < warnings->count; shown++)
		log_warning("%s", warnings->list[shown]);
}
