/* Finds the control socket of a mount's daemon. */
#pragma once

#include <sys/types.h>

#include <larder/base/mounts.h>

/*
 * Connects to the daemon, and gives the socket, for the caller to close, and the daemon's pid.
 * -EOWNERDEAD if there is only a daemon that was killed and has yet to end, and -ENOENT if there is
 * none. A failure sets neither result.
 */
int finder_connect(const struct mount_info *mount, int *connection, pid_t *daemon);
