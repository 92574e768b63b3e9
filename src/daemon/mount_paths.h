/* The three directories of a mount, and what may be wrong with them before it starts. */
#pragma once

#include <larder/base/problem.h>
#include <larder/daemon/daemon.h>

/* Absolute, without symlinks. */
struct mount_paths {
	char backing[PATH_MAX];
	char mountpoint[PATH_MAX];
	char cache[PATH_MAX];
};

/*
 * Resolves the three paths, clears a dead larder from the mountpoint, and refuses a layout that
 * cannot work. Whether BACKING exists is left to the backing module. This forks, so call it only
 * while the process has one thread.
 */
int mount_paths_prepare(struct mount_paths *paths, const struct daemon_options *options,
			struct problem *problem);

/* Returns -ENOSPC if the cache's disk is smaller than `size`. Callers treat that as a warning. */
int mount_paths_check_size(const struct mount_paths *paths, uint64_t size, struct problem *problem);
