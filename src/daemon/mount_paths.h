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
 * Finds them, clears a dead larder from the mountpoint, and refuses a layout that cannot work.
 * Whether BACKING is there is left to the backing module. The thread rule of probe.h applies.
 */
int mount_paths_prepare(struct mount_paths *paths, const struct daemon_options *options,
			struct problem *problem);

/* -ENOSPC if the cache's disk could never hold a cache of this size. It is only worth a warning. */
int mount_paths_check_size(const struct mount_paths *paths, uint64_t size, struct problem *problem);
