/*
 * larder as umount(8) calls it: through a link, umount.fuse.larder. Once umount has returned,
 * systemd goes on to unmount the backing mount, so pending changes are sent first. The unmounting
 * itself is left to umount, which calls this helper only if it has read the mount's type from the
 * mount table, as it does for systemd.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>
#include <larder/control/mountpoint.h>

#include "cli.h"
#include "sync.h"

#define UMOUNT	       "/bin/umount"
#define UNMOUNT_FAILED 32 /* the exit status of umount(8) */
#define ARGUMENTS_MAX  16

bool unmount_helper_is_called(const char *program)
{
	return strncmp(basename(program), "umount.", strlen("umount.")) == 0;
}

/* --lazy and --force ask not to wait, and a mount in another namespace is out of reach. */
static bool may_wait(int argc, char **argv)
{
	for (int i = 2; i < argc; i++)
		if (*argv[i] == '-' && strchr("flN", argv[i][1]))
			return false;
	return true;
}

int unmount_helper_run(int argc, char **argv)
{
	char *words[ARGUMENTS_MAX + 3] = { "umount", "--internal-only" };
	struct mount_info mount;
	struct problem unused;
	int count = 2;

	if (argc < 2 || argc > ARGUMENTS_MAX) {
		fputs("Usage: umount MOUNTPOINT\nSee mount.larder(8).\n", stderr);
		return EXIT_USAGE;
	}
	if (may_wait(argc, argv) && mountpoint_find(argv[1], &mount, &unused) == 0)
		sync_before_unmount(&mount, FOREVER);
	/* The path is resolved already, and another look at it might hang. Only root may say so. */
	if (geteuid() == 0)
		words[count++] = "--no-canonicalize";
	memcpy(words + count, argv + 1, (size_t)(argc - 1) * sizeof(*argv));
	execv(UMOUNT, words);
	log_error("cannot run " UMOUNT ": %s", strerror(errno));
	return UNMOUNT_FAILED;
}
