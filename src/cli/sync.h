/* Sending a mount's pending changes, for the commands that unmount. */
#pragma once

#include <getopt.h>

#include <larder/base/mounts.h>

#include "cli.h"

/* For the commands that take --timeout. */
/* clang-format off */
#define SYNC_OPTIONS                                                                               \
	((const struct option[]){ { "timeout", required_argument, NULL, OPTION_OWN }, { 0 } })
/* clang-format on */

/* Reads SYNC_OPTIONS. Returns the timeout in nanoseconds, or FOREVER. Exits if it is not valid. */
int64_t sync_read_options(const struct command *command, int argc, char **argv);

/*
 * Sends what is pending, with a progress bar, and says what stays pending and where. It is silent
 * if the daemon cannot be asked, so that the unmount can go on and give its own reason.
 */
void sync_before_unmount(const struct mount_info *mount, int64_t timeout);
