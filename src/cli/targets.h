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
/* Adds each path of a list, which "-" reads from stdin. */
int targets_add_list(struct targets *targets, const char *list, struct problem *problem);
void targets_finish(struct targets *targets);

/* As control_request(), with the target's paths. */
int target_request(struct target *target, const char *command, struct progress *progress,
		   json_t **result, struct problem *problem);
