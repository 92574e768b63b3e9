#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include <larder/base/log.h>
#include <larder/control/control.h>
#include <larder/control/mountpoint.h>
#include <larder/supervisor/supervisor.h>

#include "cli.h"

/* The supervisor gives the result, since the process that is asked may be gone before it answers.
 */
static int restart(const struct mount_info *mount, struct problem *problem)
{
	json_t *result = NULL;
	int request, answer;
	struct stat program;

	if (stat("/proc/self/exe", &program) == 0 && program.st_dev == mount->device)
		return problem_set(problem, -EDEADLK,
				   "this program is stored on that mount, and would wait for "
				   "itself; run a copy from elsewhere");

	int error = supervisor_offer_program(&request, &answer, problem);

	if (error)
		return error;
	error = control_request_with_file(mount, "restart", json_object(), request, NULL, &result,
					  problem);
	json_decref(result);
	close(request);
	if (!error || error == -ECONNRESET)
		return supervisor_await_restart(answer, problem);
	close(answer);
	if (error == -EOPNOTSUPP)
		problem_set(
			problem, error,
			"it runs a release that cannot hand over its mount, and is left running; "
			"unmount it and mount it again when that suits you");
	return error;
}

static int run(int argc, char **argv)
{
	struct mount_info mount;
	struct problem problem;

	cli_next_option(&command_restart, argc, argv);
	if (mountpoint_find_enclosing(cli_operands(&command_restart, argc, argv, "MOUNTPOINT")[0],
				      &mount, &problem) != 0)
		return cli_fail(&problem);
	if (restart(&mount, &problem) != 0) {
		log_error("%s was not restarted: %s", mount.point, problem.text);
		return EXIT_FAILURE;
	}
	for (char *rest = problem.text; rest && *rest;)
		log_warning("%s", strsep(&rest, "\n"));
	log_info("restarted %s with larder " LARDER_VERSION, mount.point);
	return EXIT_SUCCESS;
}

const struct command command_restart = {
	.name = "restart",
	.summary = "replace a mount's daemon with this program, while the mount stays",
	.usage = "MOUNTPOINT",
	.help = "Replaces the process that serves a mount with this very program, as after an\n"
		"upgrade. Open files stay open, and programs notice only a short pause. The "
		"config\n"
		"file is read again, and also the settings that a reload cannot change take "
		"effect.\n"
		"If this program cannot take over, the mount goes on as it was.\n",
	.run = run,
};
