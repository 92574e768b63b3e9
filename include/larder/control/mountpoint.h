/* A larder mount, seen from outside its daemon. The thread rule of probe.h applies. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

#include <larder/base/mounts.h>
#include <larder/base/problem.h>

#define MOUNTPOINT_TYPE "fuse.larder"

/* The larder that is mounted at `path`, as a user typed it. -ENOENT if there is none. */
int mountpoint_find(const char *path, struct mount_info *mount, struct problem *problem);

/* Who mounted it. */
uid_t mountpoint_owner(const struct mount_info *mount);

/* Whether its daemon is gone. A mount that hangs, or that keeps us out, is not known to be dead. */
bool mountpoint_is_dead(const struct mount_info *mount);

/* With `lazy` it leaves the namespace even while in use; otherwise that gives -EBUSY. */
int mountpoint_unmount(const struct mount_info *mount, bool lazy, struct problem *problem);
