#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>
#include <larder/control/control.h>
#include <larder/control/mountpoint.h>

#include "cli.h"
#include "sync.h"

/* A process that has just been told to end may hold its files a moment longer. */
#define BUSY_TRIES    10
#define BUSY_RETRY_US 50000

static int unmount_when_idle(const struct mount_info *mount, struct problem *problem)
{
	int error = mountpoint_unmount(mount, false, problem);

	for (int tries = 1; error == -EBUSY && tries < BUSY_TRIES; tries++) {
		usleep(BUSY_RETRY_US);
		error = mountpoint_unmount(mount, false, problem);
	}
	return error;
}

static int unmount_and_wait(struct control *control, struct problem *problem)
{
	struct problem cause;
	bool watching = control_watch(control, &cause) == 0;
	int error = unmount_when_idle(control->mount, problem);

	if (error)
		return error;
	if (!watching)
		log_warning("unmounted, but the cache may still be open: %s", cause.text);
	else if (!control_await_end(control))
		log_warning("unmounted here, but the daemon (pid %d) goes on serving a bind mount "
			    "or another mount namespace",
			    control->daemon);
	return 0;
}

static int clear_dead_mount(const struct mount_info *mount, struct problem *problem)
{
	int error = mountpoint_unmount(mount, true, problem);

	if (!error)
		log_info(
			"the daemon of %s had died; if it ran with write-back, 'larder pending' on "
			"its cache directory shows what the next mount will send",
			mount->point);
	return error;
}

static int unmount(const struct mount_info *mount, struct problem *problem)
{
	struct control control;
	int error = control_connect(&control, mount, problem);

	if (error == -ENOTCONN)
		return clear_dead_mount(mount, problem);
	if (error == -ECONNREFUSED)
		return unmount_when_idle(mount, problem);
	if (error)
		return error;
	error = unmount_and_wait(&control, problem);
	control_close(&control);
	return error;
}

static int run(int argc, char **argv)
{
	int64_t timeout = sync_read_options(&command_unmount, argc, argv);
	const char *path = cli_operands(&command_unmount, argc, argv, "MOUNTPOINT")[0];
	struct mount_info mount;
	struct problem problem;

	if (mountpoint_find(path, &mount, &problem) != 0)
		return cli_fail(&problem);
	sync_before_unmount(&mount, timeout);
	return unmount(&mount, &problem) != 0 ? cli_fail(&problem) : EXIT_SUCCESS;
}

const struct command command_unmount = {
	.name = "unmount",
	.summary = "stop a mount, and keep its cache",
	.usage = "[--timeout TIME] MOUNTPOINT",
	.help = "Sends any pending changes, unmounts, and returns once the cache is closed. What\n"
		"cannot be sent is named, and stays in the cache for the next mount. A mount that\n"
		"is in use stays. Also clears a mount whose daemon has died.\n"
		"\n"
		"      --timeout TIME  send for no longer than this; 0 leaves all for the next "
		"mount\n",
	.options = SYNC_OPTIONS,
	.run = run,
};
