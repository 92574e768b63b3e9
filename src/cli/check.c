#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include <larder/base/log.h>
#include <larder/base/units.h>
#include <larder/control/control.h>
#include <larder/control/mountpoint.h>
#include <larder/store/store.h>
#include <larder/writeback/writeback.h>

#include "cli.h"

#define OPTION_REPAIR OPTION_OWN

static int check_mount(const struct mount_info *mount, struct store_check *check,
		       struct problem *problem)
{
	json_int_t files, bytes, damaged, orphans;
	int database_damaged;
	json_t *result;
	int error = control_request(mount, "check", json_pack("{s:b}", "repair", check->repair),
				    check->context, &result, problem);

	if (error)
		return error;
	error = json_unpack(result, "{s:I, s:I, s:I, s:I, s:b}", "files", &files, "bytes", &bytes,
			    "damaged", &damaged, "orphans", &orphans, "database_damaged",
			    &database_damaged);
	json_decref(result);
	if (error)
		return problem_set(problem, -EBADMSG, "cannot understand the daemon's answer");
	check->files = (uint64_t)files;
	check->bytes = (uint64_t)bytes;
	check->damaged = (uint64_t)damaged;
	check->orphans = (uint64_t)orphans;
	check->database_damaged = database_damaged;
	return 0;
}

/* A repair by anyone else would leave files that the owner's next mount cannot open. */
static int check_owner(const struct cachedir *dir, struct problem *problem)
{
	struct stat status;

	if (fstat(dir->fd, &status) != 0 || status.st_uid == geteuid())
		return 0;
	return problem_set(problem, -EPERM, "%s belongs to uid %u; repair it as that user",
			   dir->path, status.st_uid);
}

/* A mount would refuse a cache whose journal of pending changes is damaged. */
static int check_journal(struct cachedir *dir, struct problem *problem)
{
	struct writeback *writeback;
	int error = writeback_open(dir, WRITEBACK_READ, &writeback, problem);

	writeback_close(writeback);
	return error;
}

static int check_directory(const char *path, struct store_check *check, struct problem *problem)
{
	struct cachedir *dir;
	int error = cli_open_cache(path, "check its mountpoint instead", &dir, problem);

	if (error)
		return error;
	error = check_journal(dir, problem);
	if (!error && check->repair)
		error = check_owner(dir, problem);
	if (!error)
		error = store_check_directory(dir, check, problem);
	cachedir_close(dir);
	return error;
}

static int show_progress(void *progress, uint64_t done, uint64_t total)
{
	progress_update(progress, done, total);
	return 0;
}

static int report(const struct store_check *check)
{
	const char *outcome = check->repair ? ": removed" : "";

	printf("checked %" PRIu64 " file%s, %s\n", check->files, units_plural(check->files),
	       units_size(check->bytes).text);
	if (!check->damaged && !check->orphans && !check->database_damaged) {
		puts("no faults found");
		return EXIT_SUCCESS;
	}
	if (check->database_damaged)
		printf("the database is damaged%s\n", check->repair ? ": made anew" : "");
	if (check->damaged)
		printf("%" PRIu64 " damaged or missing file%s%s\n", check->damaged,
		       units_plural(check->damaged), outcome);
	if (check->orphans)
		printf("%" PRIu64 " orphaned file%s%s\n", check->orphans,
		       units_plural(check->orphans), outcome);
	if (check->repair)
		return EXIT_SUCCESS;
	fflush(stdout);
	log_error("the cache has faults; mend them with 'larder check --repair'");
	return EXIT_FAILURE;
}

static int run(int argc, char **argv)
{
	struct progress progress;
	struct store_check check = { .progress = show_progress, .context = &progress };
	struct mount_info mount;
	struct problem problem;
	const char *path;
	int error;

	while (cli_next_option(&command_check, argc, argv) == OPTION_REPAIR)
		check.repair = true;
	path = cli_operands(&command_check, argc, argv, "CACHE_DIR|MOUNTPOINT")[0];
	progress_init(&progress, "checking");
	if (mountpoint_find_enclosing(path, &mount, &problem) == 0)
		error = check_mount(&mount, &check, &problem);
	else
		error = check_directory(path, &check, &problem);
	progress_finish(&progress);
	return error ? cli_fail(&problem) : report(&check);
}

const struct command command_check = {
	.name = "check",
	.summary = "verify a cache against its checksums",
	.usage = "[--repair] CACHE_DIR | MOUNTPOINT",
	.help = "Reads every cached copy and compares it with its checksums. Give the mountpoint\n"
		"of a cache that is mounted, and the directory of one that is not. Exits with 1 "
		"if\n"
		"faults are left. The backing mount is never touched.\n"
		"\n"
		"      --repair  remove what is damaged, so that it is fetched again\n",
	.options = (const struct option[]){ { "repair", no_argument, NULL, OPTION_REPAIR }, { 0 } },
	.run = run,
};
