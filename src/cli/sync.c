#include "sync.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/stat.h>

#include <larder/base/escape.h>
#include <larder/base/log.h>
#include <larder/base/path.h>
#include <larder/base/units.h>
#include <larder/control/control.h>
#include <larder/control/probe.h>

#include "targets.h"

int64_t sync_read_options(const struct command *command, int argc, char **argv)
{
	int64_t timeout = FOREVER;

	while (cli_next_option(command, argc, argv) == OPTION_OWN)
		if (units_parse_time(optarg, &timeout) != 0)
			cli_usage_error(command,
					"--timeout takes a time such as 30s or 5m, not '%s'",
					optarg);
	return timeout;
}

/* Returns whether all is on the backing mount, and otherwise says what is not. */
static bool send_pending(struct target *target, int64_t timeout, bool unmounting)
{
	json_t *result, *arguments = json_pack("{sI sb}", "timeout", (json_int_t)timeout,
					       "unmounting", unmounting);
	struct progress progress;
	struct problem problem;

	progress_init(&progress, "sending");

	int error = target_request(target, "sync", arguments, &progress, &result, &problem);

	progress_finish(&progress);
	if (error) {
		cli_fail(&problem);
		return false;
	}

	uint64_t conflicts = control_number(result, "conflicts");
	bool sent = !cli_print_failures(result, "are not sent; see 'larder pending'");

	if (!sent && !unmounting)
		log_info(
			"these changes stay pending; mend the cause and sync again, or see 'larder "
			"pending --help' to export or discard them");
	if (conflicts)
		log_warning("%" PRIu64 " conflict%s with changes from elsewhere; nothing was "
			    "overwritten, and the daemon's log names the files",
			    conflicts, units_plural(conflicts));
	json_decref(result);
	return sent;
}

void sync_before_unmount(const struct mount_info *mount, int64_t timeout)
{
	struct targets targets = { .count = 0 };
	struct problem problem;
	json_t *count = NULL;

	if (targets_add_mount(&targets, mount) == 0 &&
	    target_request(targets.list[0], "count-pending", json_object(), NULL, &count,
			   &problem) == 0 &&
	    control_number(count, "pending_files") &&
	    !send_pending(targets.list[0], timeout, true)) {
		problem_set(&problem, -1, "%s",
			    json_string_value(json_object_get(count, "cache_dir")) ?: "");
		log_warning("what is not sent stays pending in %s; keep that directory, and the "
			    "next writable mount will send it",
			    escape_undo(problem.text));
	}
	json_decref(count);
	targets_finish(&targets);
}

static int look_for(const char *path, void *data, size_t size)
{
	struct stat status;

	return lstat(path, &status) == 0 ? 0 : -errno;
}

/* A path that is missing is no error, since its removal may be what is to be sent. */
static int add_path(struct targets *targets, const char *path, struct problem *problem)
{
	char absolute[PATH_MAX];
	int error = targets_add_resolved(targets, path, false, problem);

	if (error)
		return error;
	if (path_absolute(absolute, path) == 0 &&
	    probe_run(look_for, absolute, NULL, 0, PROBE_TIMEOUT) == -ENOENT)
		log_warning("%s does not exist, so only its removal can be pending", path);
	error = targets_add_resolved(targets, path, true, problem);
	return error == -ENOENT ? 0 : error; /* a symlink may lead out of every mount */
}

static int run(int argc, char **argv)
{
	int64_t timeout = sync_read_options(&command_sync, argc, argv), start = clock_monotonic();
	struct targets targets = { .count = 0 };
	struct problem problem;
	int status = EXIT_SUCCESS;

	cli_check_paths(&command_sync, argc, argv, true);
	for (int i = optind; i < argc; i++)
		if (add_path(&targets, argv[i], &problem) != 0)
			status = cli_fail(&problem);
	for (size_t i = 0; i < targets.count; i++)
		if (!send_pending(targets.list[i], timeout - (clock_monotonic() - start), false))
			status = EXIT_FAILURE;
	targets_finish(&targets);
	return status;
}

const struct command command_sync = {
	.name = "sync",
	.summary = "send pending changes now, and wait for them",
	.usage = "[--timeout TIME] PATH...",
	.help = "Sends what a write-back mount holds at or below the paths. Exits with 0 once "
		"every\n"
		"earlier change there is on the backing mount. Otherwise it names what is not, "
		"and\n"
		"why, and exits with 1; those changes stay pending. sync(1) does not do this.\n"
		"\n"
		"      --timeout TIME  wait no longer than this, such as 30s\n",
	.options = SYNC_OPTIONS,
	.run = run,
};
