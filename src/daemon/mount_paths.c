/* Resolves and checks BACKING, the mountpoint and the cache directory before a mount starts. */
#include "mount_paths.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/statvfs.h>
#include <unistd.h>
#include <xxhash.h>

#include <larder/base/log.h>
#include <larder/base/path.h>
#include <larder/base/units.h>
#include <larder/base/util.h>
#include <larder/control/mountpoint.h>
#include <larder/control/probe.h>

#define FUSE_DEVICE  "/dev/fuse"
#define SYSTEM_CACHE "/var/cache"

static int check_fuse_device(struct problem *problem)
{
	int fd = open(FUSE_DEVICE, O_RDWR | O_CLOEXEC);
	int error = -errno;

	if (fd >= 0) {
		close(fd);
		return 0;
	}
	return problem_set(problem, error, "cannot open " FUSE_DEVICE ": %s; %s", strerror(-error),
			   error == -EACCES ? "ask root to give it mode 0666"
					    : "run 'modprobe fuse', or start the container with "
					      "'--device /dev/fuse --cap-add SYS_ADMIN'");
}

static int resolve(char resolved[PATH_MAX], const char *path, struct problem *problem)
{
	int error = probe_resolve(resolved, path);

	if (error)
		return problem_set(problem, error, "cannot resolve %s: %s", path, strerror(-error));
	return 0;
}

static int clear_mountpoint(const char *path, struct problem *problem)
{
	struct mount_info mount;
	struct problem none;

	while (mountpoint_find(path, &mount, &none) == 0) {
		int error;

		if (!mountpoint_is_dead(&mount))
			return problem_set(problem, -EBUSY,
					   "larder is already mounted at %s; "
					   "run 'larder unmount' on it first",
					   path);
		error = mountpoint_unmount(&mount, true, problem);
		if (error)
			return error;
		log_info("cleared the dead mount that an earlier larder left at %s", path);
	}
	return 0;
}

static int check_mountpoint(const struct mount_paths *paths, int64_t timeout,
			    struct problem *problem)
{
	const char *path = paths->mountpoint;
	const char *role = strcmp(path, paths->backing) == 0 ? "BACKING" : "the mountpoint";
	int error = probe_directory(path, timeout);

	if (error == -ENOENT)
		return problem_set(problem, error, "%s %s does not exist; create it first", role,
				   path);
	if (error == -ETIMEDOUT)
		return problem_set(problem, error,
				   "%s %s does not answer, so nothing can be mounted on it; "
				   "try again later, or use another mountpoint",
				   role, path);
	if (error)
		return problem_set(problem, error, "cannot mount on %s: %s", path,
				   strerror(-error));
	return 0;
}

/* "photos-3f2a...": the name is for people, and the hash tells the paths apart. */
static int default_cache(char path[PATH_MAX], const char *backing)
{
	char base[PATH_MAX] = SYSTEM_CACHE, label[33], name[64];
	int error = geteuid() == 0 ? 0 : path_user_directory(base, "XDG_CACHE_HOME", "~/.cache");

	if (error)
		return error;
	snprintf(label, sizeof(label), "%s", strrchr(backing, '/') + 1);
	for (char *letter = label; *letter; letter++)
		if (!isalnum((unsigned char)*letter))
			*letter = '_';
	snprintf(name, sizeof(name), "larder/%s-%016" PRIx64, label,
		 (uint64_t)XXH3_64bits(backing, strlen(backing)));
	return path_join(path, base, name);
}

static int find_cache(struct mount_paths *paths, const char *configured, struct problem *problem)
{
	char path[PATH_MAX];

	if (*configured)
		return resolve(paths->cache, configured, problem);
	if (default_cache(path, paths->backing) != 0)
		return problem_set(problem, -ENOENT,
				   "found no home directory to keep the cache in; use --cache-dir");
	return resolve(paths->cache, path, problem);
}

/* Where a path lies within its filesystem, which is the same through every bind mount. */
static bool locate(const char *path, dev_t *device, char location[PATH_MAX])
{
	struct mount_info mount;
	const char *rest;

	if (mounts_find(path, &mount) != 0)
		return false;
	*device = mount.device;
	rest = path + strlen(mount.point);
	return path_join(location, mount.root, rest + (*rest == '/')) == 0;
}

static bool lies_within(const char *path, const char *directory)
{
	char inner[PATH_MAX], outer[PATH_MAX];
	dev_t inner_device, outer_device;

	if (path_is_within(path, directory))
		return true;
	return locate(path, &inner_device, inner) && locate(directory, &outer_device, outer) &&
	       inner_device == outer_device && path_is_within(inner, outer);
}

struct named_path {
	const char *role, *path;
};

static int check_apart(struct named_path first, struct named_path second, const char *advice,
		       struct problem *problem)
{
	bool first_is_inner = lies_within(first.path, second.path);
	struct named_path inner = first_is_inner ? first : second;
	struct named_path outer = first_is_inner ? second : first;

	if (!first_is_inner && !lies_within(second.path, first.path))
		return 0;
	return problem_set(problem, -EINVAL, "%s %s lies inside %s %s; %s", inner.role, inner.path,
			   outer.role, outer.path, advice);
}

static int check_layout(const struct mount_paths *paths, struct problem *problem)
{
	static const char move_cache[] = "keep the cache elsewhere, with --cache-dir";
	struct named_path backing = { "BACKING", paths->backing };
	struct named_path mountpoint = { "the mountpoint", paths->mountpoint };
	struct named_path cache = { "the cache directory", paths->cache };
	int error = 0;

	if (strcmp(paths->backing, paths->mountpoint) != 0)
		error = check_apart(mountpoint, backing, "mount elsewhere, or on BACKING itself",
				    problem);
	if (!error)
		error = check_apart(cache, mountpoint, move_cache, problem);
	if (!error)
		error = check_apart(cache, backing, move_cache, problem);
	return error;
}

int mount_paths_prepare(struct mount_paths *paths, const struct daemon_options *options,
			struct problem *problem)
{
	int error = check_fuse_device(problem);

	if (!error)
		error = resolve(paths->mountpoint, options->mountpoint, problem);
	if (!error)
		error = clear_mountpoint(paths->mountpoint, problem);
	if (!error)
		error = resolve(paths->backing, options->backing, problem);
	if (!error)
		error = find_cache(paths, options->config.cache.dir, problem);
	if (!error)
		error = check_layout(paths, problem);
	if (!error)
		error = check_mountpoint(paths, MAX(options->config.backing.timeout, PROBE_TIMEOUT),
					 problem);
	return error;
}

int mount_paths_check_size(const struct mount_paths *paths, uint64_t size, struct problem *problem)
{
	struct statvfs disk;

	/* Some filesystems do not tell their size. */
	if (statvfs(paths->cache, &disk) != 0 || !disk.f_blocks ||
	    size <= (uint64_t)disk.f_blocks * disk.f_frsize)
		return 0;
	return problem_set(
		problem, -ENOSPC,
		"cache.size is %s, but the disk of %s has only %s in all; the cache will "
		"stop growing at cache.min_free",
		units_size(size).text, paths->cache,
		units_size((uint64_t)disk.f_blocks * disk.f_frsize).text);
}
