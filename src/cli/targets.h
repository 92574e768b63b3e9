/* The paths that a command was given, sorted by the larder mount that each lies in. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include <larder/base/mounts.h>
#include <larder/base/problem.h>
#include <larder/base/progress.h>

#define TARGETS_MAX 64

struct target {
	struct mount_info mount;
	FILE *paths; /* from the mount's root, each ending in a NUL */
	/* The latest path prefix that led into the mount: as typed, and as the daemon knows it. */
	char entrance[PATH_MAX], inside[2 * PATH_MAX];
};

/* Starts as zeros. */
struct targets {
	struct target *list[TARGETS_MAX];
	size_t count;
};

int targets_add(struct targets *targets, const char *path, struct problem *problem);
/*
 * As targets_add(), for requests that take paths as they are: symlinks, "." and ".." are resolved
 * first. A symlink at the path's end is followed only if `follow` is set.
 */
int targets_add_resolved(struct targets *targets, const char *path, bool follow,
			 struct problem *problem);
/* Adds all that a mount shows, without a call on that mount. */
int targets_add_mount(struct targets *targets, const struct mount_info *mount);
/* Whether a path lies in a larder mount. */
bool targets_can_enter(const char *path);
void targets_finish(struct targets *targets);

/* As control_request(), with the target's paths. */
int target_request(struct target *target, const char *command, json_t *arguments,
		   struct progress *progress, json_t **result, struct problem *problem);
