#include "fit.h"

#include <errno.h>
#include <string.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <larder/base/log.h>
#include <larder/base/mounts.h>
#include <larder/base/path.h>
#include <larder/base/util.h>
#include <larder/config/fit.h>

#define LINKS_MAX 40

static bool has_directory(void *context, const char *path)
{
	struct daemon *daemon = context;
	struct stat attributes;

	return backing_stat(daemon->backing, &(struct backing_target){ .path = path + 1 },
			    &attributes) == 0 &&
	       S_ISDIR(attributes.st_mode);
}

/* The part of a resolved path below the mountpoint or BACKING, or NULL. */
static const char *part_inside(const struct daemon *daemon, const char *path)
{
	if (path_is_within(path, daemon->paths.mountpoint))
		return path + strlen(daemon->paths.mountpoint);
	if (path_is_within(path, daemon->paths.backing))
		return path + strlen(daemon->paths.backing);
	return NULL;
}

/* Goes by the mount table alone. Another filesystem might hang, or be a bind mount of our own. */
static bool is_local(const char *path)
{
	static const char *const without_device[] = { "bcachefs", "btrfs", "devtmpfs",
						      "overlay",  "proc",  "ramfs",
						      "sysfs",	  "tmpfs", "zfs" };
	struct mount_info mount;

	if (mounts_find(path, &mount) != 0)
		return false;
	for (size_t i = 0; i < ARRAY_SIZE(without_device); i++)
		if (strcmp(mount.type, without_device[i]) == 0)
			return true;
	return major(mount.device) != 0 || strcmp(mount.point, "/") == 0;
}

/* Moves `done` on by one name. If that is a symlink, `done` stays and `target` is not empty. */
static int step(const struct daemon *daemon, char done[PATH_MAX], const char *name,
		char target[PATH_MAX])
{
	char next[PATH_MAX];
	int error = path_join(next, done, name);

	if (error)
		return error;
	if (!part_inside(daemon, next)) {
		if (!is_local(next))
			return -EREMOTE;

		ssize_t length = readlink(next, target, PATH_MAX - 1);

		if (length < 0 && errno != EINVAL)
			return -errno;
		target[MAX(length, 0)] = '\0';
	}
	if (!*target)
		memcpy(done, next, strlen(next) + 1);
	return 0;
}

/* probe_resolve() cannot serve here: it forks, and it looks into the mount. */
static int follow(void *context, const char *path, char inside[PATH_MAX])
{
	char done[PATH_MAX] = "/", names[PATH_MAX], target[PATH_MAX], joined[PATH_MAX],
	     *rest = names;
	int error = 0, links = 0;

	snprintf(names, sizeof(names), "%s", path);
	for (const char *name; !error && (name = strsep(&rest, "/"));) {
		*target = '\0';
		if (strcmp(name, "..") == 0)
			path_to_parent(done);
		else if (*name && strcmp(name, ".") != 0)
			error = step(context, done, name, target);
		if (!*target)
			continue;
		if (++links > LINKS_MAX ||
		    snprintf(joined, PATH_MAX, "%s/%s", target, rest ?: "") >= PATH_MAX)
			return -ELOOP;
		rest = memcpy(names, joined, strlen(joined) + 1);
		if (*target == '/')
			done[1] = '\0';
	}

	const char *part = part_inside(context, done);

	if (error || !links || !part)
		return error;
	snprintf(inside, PATH_MAX, "%s", part);
	return 1;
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

void fit_sizes(const struct daemon *daemon, struct config *config)
{
	struct statvfs disk;
	uint64_t disk_size = statvfs(daemon->paths.cache, &disk) == 0
				     ? (uint64_t)disk.f_blocks * disk.f_frsize
				     : 0;

	config_fit_sizes(config, disk_size, daemon->dir ? daemon->dir->default_size : 0);
}

void fit_config(struct daemon *daemon, struct config *config)
{
	char mountpoint[PATH_MAX], backing[PATH_MAX];
	const struct config_mount mount = {
		.roots = { daemon->paths.mountpoint, daemon->paths.backing,
			   as_typed(mountpoint, daemon, daemon->options->mountpoint),
			   as_typed(backing, daemon, daemon->options->backing) },
		.has_directory = has_directory,
		.follow = follow,
		.context = daemon,
	};

	fit_sizes(daemon, config);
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
