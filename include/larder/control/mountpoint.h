/*
 * A larder mount, seen from outside its daemon. These functions may fork, so call them only while
 * the process has one thread.
 */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

#include <larder/base/mounts.h>
#include <larder/base/problem.h>

#define MOUNTPOINT_TYPE "fuse.larder"

/* The larder that is mounted at `path`, as a user typed it. -ENOENT if there is none. */
int mountpoint_find(const char *path, struct mount_info *mount, struct problem *problem);
/* As mountpoint_find(), but `path` may lie anywhere in the mount. */
int mountpoint_find_enclosing(const char *path, struct mount_info *mount, struct problem *problem);

/* False once the mount has gone, even if another has taken its place. */
bool mountpoint_is_mounted(const struct mount_info *mount);

/* The user who made the mount. */
uid_t mountpoint_owner(const struct mount_info *mount);

/*
 * Whether the mount's daemon is gone, or was killed and has yet to end. False for a live daemon
 * that hangs, and for a mount that denies us access.
 */
bool mountpoint_is_dead(const struct mount_info *mount);

/* Unmounts. A mount that is in use gives -EBUSY, unless `lazy` detaches it all the same. */
int mountpoint_unmount(const struct mount_info *mount, bool lazy, struct problem *problem);
