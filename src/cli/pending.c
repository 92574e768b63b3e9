#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/path.h>
#include <larder/base/units.h>
#include <larder/control/control.h>
#include <larder/control/mountpoint.h>
#include <larder/control/probe.h>

#include "cli.h"
#include "export.h"
#include "pending_list.h"
#include "targets.h"

enum {
	OPTION_JSON = OPTION_OWN,
	OPTION_EXPORT,
	OPTION_DISCARD,
	OPTION_FORCE
};

static void print_line(const json_t *item)
{
	uint64_t bytes = control_number(item, "bytes");
	const char *error = pending_text(item, "error");

	printf("%-7s %10s  %-10s  %s", pending_text(item, "state"),
	       bytes ? units_size(bytes).text : "-", pending_text(item, "change"),
	       *pending_text(item, "path") ? pending_text(item, "path") : ".");
	if (pending_text(item, "old_path"))
		printf(" (was %s)", pending_text(item, "old_path"));
	if (json_is_true(json_object_get(item, "partial")))
		fputs(" (half written on the backing mount)", stdout);
	if (error)
		printf(": %s", strcmp(error, strerror(EHOSTDOWN)) == 0 ? "the backing mount is down"
								       : error);
	putchar('\n');
}

static int print_text(FILE *list)
{
	uint64_t files = 0, bytes = 0;
	struct problem problem;
	json_t *item = NULL;
	int result;

	while ((result = pending_list_next(list, &item, &problem)) > 0) {
		print_line(item);
		files++;
		bytes += control_number(item, "bytes");
	}
	if (result < 0)
		return cli_fail(&problem);
	if (files)
		printf("pending: %s in %" PRIu64 " file%s\n", units_size(bytes).text, files,
		       units_plural(files));
	else
		puts("nothing is pending");
	return EXIT_SUCCESS;
}

static int print_json(FILE *list)
{
	const char *separator = "";
	struct problem problem;
	json_t *item = NULL;
	int result;

	putchar('[');
	while ((result = pending_list_next(list, &item, &problem)) > 0) {
		json_object_del(item, "file");
		fputs(separator, stdout);
		json_dumpf(item, stdout, JSON_COMPACT);
		separator = ",\n ";
	}
	puts("]");
	return result < 0 ? cli_fail(&problem) : EXIT_SUCCESS;
}

/* A copy inside `place` would be one more pending change, or would go with the cache. */
static int check_outside(const char *directory, const char *place, struct problem *problem)
{
	char inner[PATH_MAX], outer[PATH_MAX];

	if (probe_resolve(inner, directory) != 0 || probe_resolve(outer, place) != 0 ||
	    !path_is_within(inner, outer))
		return 0;
	return problem_set(problem, -EINVAL, "%s lies inside %s; export to a directory outside it",
			   directory, place);
}

static int open_list(const char *place, FILE **list, struct problem *problem)
{
	char resolved[PATH_MAX];
	struct mount_info mount;
	int error = mountpoint_find(place, &mount, problem);

	if (!error)
		return pending_list_of_mount(&mount, list, problem);
	if (probe_resolve(resolved, place) == 0 && mounts_find(resolved, &mount) == 0 &&
	    strcmp(mount.type, MOUNTPOINT_TYPE) == 0)
		return problem_set(problem, error,
				   "%s lies inside a mount; give its mountpoint, %s", place,
				   mount.point);
	error = pending_list_of_cache(place, list, problem);
	if (error != -ENOENT)
		return error;
	return problem_set(problem, error,
			   "%s is neither a larder mountpoint nor a cache directory; after an "
			   "unmount, give the cache directory",
			   place);
}

static int show(const char *place, bool as_json, const char *directory)
{
	struct problem problem;
	FILE *list = NULL;

	if ((directory && check_outside(directory, place, &problem) != 0) ||
	    open_list(place, &list, &problem) != 0)
		return cli_fail(&problem);

	int status =
		directory ? export_run(list, directory) : (as_json ? print_json : print_text)(list);

	fclose(list);
	return status;
}

static int discard_in(struct target *target, bool forced, struct problem *problem)
{
	struct progress progress; /* never drawn: with one, a request may take any time */
	json_t *result;

	progress_init(&progress, "discarding");

	int error = target_request(target, "discard", json_pack("{sb}", "force", forced), &progress,
				   &result, problem);

	if (error)
		return error;

	uint64_t files = control_number(result, "files");

	json_decref(result);
	if (!files)
		return problem_set(
			problem, -ENOENT,
			"nothing is pending at those paths in %s; 'larder pending' lists "
			"what is",
			target->mount.point);
	printf("discarded the changes to %" PRIu64 " file%s\n", files, units_plural(files));
	return 0;
}

/* If any path is wrong, nothing is discarded. */
static int discard(int argc, char **argv, bool forced)
{
	struct targets targets = { .count = 0 };
	struct problem problem;
	int error = 0;

	cli_check_paths(&command_pending, argc, argv, true);
	for (int i = optind; i < argc && !error; i++)
		error = targets_add_resolved(&targets, argv[i], false, &problem);
	for (size_t i = 0; i < targets.count && !error; i++)
		error = discard_in(targets.list[i], forced, &problem);
	targets_finish(&targets);
	return error ? cli_fail(&problem) : EXIT_SUCCESS;
}

static int run(int argc, char **argv)
{
	const char *directory = NULL;
	bool forced = false;
	int action = 0;

	for (int option; (option = cli_next_option(&command_pending, argc, argv)) != -1;) {
		if (option == OPTION_FORCE) {
			forced = true;
			continue;
		}
		if (action && action != option)
			cli_usage_error(&command_pending,
					"give only one of --json, --export and --discard");
		action = option;
		if (option == OPTION_EXPORT)
			directory = optarg;
	}
	if (directory && !*directory)
		cli_usage_error(&command_pending, "DIR is empty");
	if (action == OPTION_DISCARD)
		return discard(argc, argv, forced);
	if (forced)
		cli_usage_error(&command_pending, "--force goes with --discard");
	return show(cli_operands(&command_pending, argc, argv, "MOUNTPOINT|CACHE_DIR")[0],
		    action == OPTION_JSON, directory);
}

const struct command command_pending = {
	.name = "pending",
	.summary = "list, export or discard what is not yet sent",
	.usage = "[--json | --export DIR] MOUNTPOINT | CACHE_DIR\n"
		 "       larder pending --discard [--force] PATH...",
	.help = "Lists the changes that are not yet on the backing mount. Give the mountpoint of "
		"a\n"
		"cache that is mounted, and the directory of one that is not.\n"
		"\n"
		"      --json        print a JSON array\n"
		"      --export DIR  copy the unsent files to DIR, under their paths; this needs "
		"no\n"
		"                    backing mount, and they stay pending\n"
		"      --discard     give up the changes at or below each PATH, for good\n"
		"      --force       discard even a file that is half written on the backing "
		"mount\n",
	.options = (const struct option[]){ { "json", no_argument, NULL, OPTION_JSON },
					    { "export", required_argument, NULL, OPTION_EXPORT },
					    { "discard", no_argument, NULL, OPTION_DISCARD },
					    { "force", no_argument, NULL, OPTION_FORCE },
					    { 0 } },
	.run = run,
};
