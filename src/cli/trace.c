#include <stdlib.h>

#include <larder/control/mountpoint.h>

#include "cli.h"
#include "workload.h"

static int run(int argc, char **argv)
{
	struct mount_info mount;
	struct problem problem;

	cli_next_option(&command_trace, argc, argv);

	const char *path = cli_operands(&command_trace, argc, argv, "MOUNTPOINT")[0];

	if (mountpoint_find_enclosing(path, &mount, &problem) < 0 ||
	    workload_print(&mount, stdout, &problem) < 0)
		return cli_fail(&problem);
	return EXIT_SUCCESS;
}

const struct command command_trace = {
	.name = "trace",
	.summary = "print a mount's recorded accesses",
	.usage = "MOUNTPOINT",
	.help = "Prints the accesses that a mount has recorded, oldest first, as CSV for 'larder "
		"sim'\n"
		"and 'larder mrc'. A file's id is its inode number in the mount.\n",
	.run = run,
};
