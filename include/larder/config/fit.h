/* Completes the settings with what only their mount can tell. Any thread. */
#pragma once

#include <limits.h>

#include <larder/config/config.h>

/*
 * Turns config->written into bytes. `disk_size` is that of the cache's filesystem, and
 * `automatic_size` is what cache.size = auto comes to. Either may be 0 for unknown, and then a
 * percentage of it counts as auto, which is how config_load() leaves it.
 */
void config_fit_sizes(struct config *config, uint64_t disk_size, uint64_t automatic_size);

struct config_mount {
	/* The absolute paths that lead to the mount's root. Unused ones are NULL. */
	const char *roots[4];
	/* Whether `path`, taken from the mount's root, is a directory. */
	bool (*has_directory)(void *context, const char *path);
	/*
	 * Follows the symlinks in an absolute path. Returns 1 if it leads into the mount, and then
	 * `inside` is where, or empty for the root. Returns 0 if it leads elsewhere, -EREMOTE if it
	 * crosses a filesystem that might hang, or another negative errno.
	 */
	int (*follow)(void *context, const char *path, char inside[PATH_MAX]);
	void *context;
};

/*
 * Takes a root, or a symlink to one, off the start of each glob that has one. If the mount has a
 * directory of that very path, or the glob only seems to start outside the mount, the glob stays,
 * and config->warnings says so.
 */
void config_fit_globs(struct config *config, const struct config_mount *mount);
