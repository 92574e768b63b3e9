#include "targets.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <larder/base/path.h>
#include <larder/control/control.h>
#include <larder/control/mountpoint.h>
#include <larder/control/probe.h>

static struct target *target_create(const struct mount_info *mount)
{
	struct target *target = calloc(1, sizeof(*target));
	int fd = target ? memfd_create("larder-paths", MFD_CLOEXEC) : -1;

	if (fd >= 0 && (target->paths = fdopen(fd, "w"))) {
		target->mount = *mount;
		return target;
	}
	if (fd >= 0)
		close(fd);
	free(target);
	return NULL;
}

static struct target *target_for(struct targets *targets, const struct mount_info *mount)
{
	for (size_t i = 0; i < targets->count; i++)
		if (targets->list[i]->mount.device == mount->device)
			return targets->list[i];

	struct target *target = targets->count < TARGETS_MAX ? target_create(mount) : NULL;

	if (target)
		targets->list[targets->count++] = target;
	return target;
}

/* -ENOENT unless `entrance` leads into a larder mount. */
static int enter(struct targets *targets, const char *entrance, struct target **result)
{
	char resolved[PATH_MAX];
	struct mount_info mount;

	if (probe_resolve(resolved, entrance) < 0 || mounts_find(resolved, &mount) < 0 ||
	    strcmp(mount.type, MOUNTPOINT_TYPE) != 0)
		return -ENOENT;

	struct target *target = target_for(targets, &mount);

	if (!target)
		return targets->count == TARGETS_MAX ? -EMFILE : -ENOMEM;
	snprintf(target->entrance, sizeof(target->entrance), "%s", entrance);
	snprintf(target->inside, sizeof(target->inside), "%s%s",
		 strcmp(mount.root, "/") == 0 ? "" : mount.root, resolved + strlen(mount.point));
	*result = target;
	return 0;
}

bool targets_can_enter(const char *path)
{
	struct mount_info mount;
	struct problem unused;

	return mountpoint_find_enclosing(path, &mount, &unused) == 0;
}

/* Past its last "..", which may leave a mount again. */
static size_t shortest_entrance(const char *path)
{
	size_t length = 1;

	for (const char *at = path; (at = strstr(at, "/..")); at++)
		if (at[3] == '/' || !at[3])
			length = at + 3 - path;
	return length;
}

/* Only the way into the mount is resolved here, and only once: a list may have millions of paths.
 */
static int find_target(struct targets *targets, const char *path, struct target **target)
{
	size_t length = shortest_entrance(path);
	char entrance[PATH_MAX];

	for (size_t i = 0; i < targets->count; i++) {
		*target = targets->list[i];
		if (strlen((*target)->entrance) >= length &&
		    path_is_within(path, (*target)->entrance))
			return 0;
	}
	for (;; length++) {
		length += strcspn(path + length, "/");
		snprintf(entrance, sizeof(entrance), "%.*s", (int)length, path);

		int error = enter(targets, entrance, target);

		if (error != -ENOENT || !path[length])
			return error;
	}
}

int targets_add(struct targets *targets, const char *path, struct problem *problem)
{
	char absolute[PATH_MAX];
	struct target *target = NULL;
	int error = path_absolute(absolute, path);

	if (error)
		return problem_set(problem, error, "cannot resolve %.500s: %s", path,
				   strerror(-error));
	error = find_target(targets, absolute, &target);
	if (error == -ENOENT && *path != '/')
		return problem_set(
			problem, error,
			"'%.500s' is not in a larder mount, since a relative path starts at "
			"the current directory; enter the mount, or give the path in full",
			path);
	if (error == -ENOENT)
		return problem_set(problem, error,
				   "'%.500s' is not in a larder mount; 'findmnt -t " MOUNTPOINT_TYPE
				   "' lists those",
				   path);
	if (!error && fprintf(target->paths, "%s%s%c", target->inside,
			      absolute + strlen(target->entrance), '\0') < 0)
		error = -errno;
	return error ? problem_set(problem, error, "cannot take %.500s: %s", path, strerror(-error))
		     : 0;
}

static int resolve(char resolved[PATH_MAX], const char *path, bool follow)
{
	char absolute[PATH_MAX], parent[PATH_MAX];
	int error = path_absolute(absolute, path);

	if (error)
		return error;

	char *name = strrchr(absolute, '/') + 1;

	if (follow || !*name || strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
		return probe_resolve(resolved, absolute);
	name[-1] = '\0';
	return probe_resolve(parent, *absolute ? absolute : "/")
		       ?: path_join(resolved, parent, name);
}

int targets_add_resolved(struct targets *targets, const char *path, bool follow,
			 struct problem *problem)
{
	char resolved[PATH_MAX];
	int error = resolve(resolved, path, follow);

	if (error)
		return problem_set(problem, error, "cannot resolve %.500s: %s", path,
				   strerror(-error));
	return targets_add(targets, resolved, problem);
}

int targets_add_mount(struct targets *targets, const struct mount_info *mount)
{
	struct target *target = target_for(targets, mount);

	return target && fprintf(target->paths, "%s%c", mount->root, '\0') >= 0 ? 0 : -ENOMEM;
}

void targets_finish(struct targets *targets)
{
	for (size_t i = 0; i < targets->count; i++) {
		fclose(targets->list[i]->paths);
		free(targets->list[i]);
	}
	targets->count = 0;
}

int target_request(struct target *target, const char *command, json_t *arguments,
		   struct progress *progress, json_t **result, struct problem *problem)
{
	if (fflush(target->paths) != 0 || (uint64_t)ftello(target->paths) > CONTROL_FILE_MAX) {
		json_decref(arguments);
		return problem_set(problem, -E2BIG, "too many paths; take fewer at a time");
	}
	return control_request_with_file(&target->mount, command, arguments, fileno(target->paths),
					 progress, result, problem);
}
