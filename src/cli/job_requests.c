/* The commands that take paths inside a mount: warm, pin, unpin, evict, refresh and status. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/escape.h>
#include <larder/base/log.h>
#include <larder/base/units.h>
#include <larder/control/control.h>

#include "cli.h"
#include "path_list.h"

enum {
	OPTION_FROM = OPTION_OWN,
	OPTION_JSON
};

static void print_amount(const char *verb, uint64_t files, uint64_t bytes)
{
	printf("%s %" PRIu64 " file%s (%s)", verb, files, units_plural(files),
	       units_size(bytes).text);
}

static void print_remark(const json_t *result, const char *name, const char *remark)
{
	if (control_number(result, name))
		printf("; %" PRIu64 " %s", control_number(result, name), remark);
}

static void print_fetched(const json_t *result)
{
	print_amount("fetched", control_number(result, "done_files"),
		     control_number(result, "done_bytes"));
	print_remark(result, "cached_files", "cached already");
	print_remark(result, "left_out_files", "left out by the settings");
	print_remark(result, "unfit_files", "did not fit");
}

static void print_warmed(const json_t *result)
{
	uint64_t limit = control_number(result, "room_limit"),
		 taken = control_number(result, "room_taken");
	uint64_t unfit = control_number(result, "unfit_files");

	if (unfit)
		log_warning("these files take %s and the cache has room for %s, so not all of them "
			    "are cached: %" PRIu64 " file%s (%s) did not fit; raise cache.size, or "
			    "warm fewer",
			    units_size(control_number(result, "room_needed")).text,
			    units_size(limit > taken ? limit - taken : 0).text, unfit,
			    units_plural(unfit),
			    units_size(control_number(result, "unfit_bytes")).text);
	print_fetched(result);
}

static void print_pinned(const json_t *result)
{
	print_amount("pinned", control_number(result, "files"), control_number(result, "bytes"));
	fputs("; ", stdout);
	print_fetched(result);
}

static void print_unpinned(const json_t *result)
{
	print_amount("unpinned", control_number(result, "done_files"),
		     control_number(result, "done_bytes"));
	print_remark(result, "pinned_files", "still pinned by cache.pin");
}

static void print_evicted(const json_t *result)
{
	print_amount("evicted", control_number(result, "done_files"),
		     control_number(result, "done_bytes"));
	print_remark(result, "pinned_files", "pinned, and so kept");
	print_remark(result, "unsent_files", "unsent, and so kept");
}

static void print_refreshed(const json_t *result)
{
	print_amount("checked", control_number(result, "files"), control_number(result, "bytes"));
}

/* Returns the exit status. `*result` is NULL if there is nothing to print. */
static int carry_out(const struct command *command, struct target *target, json_t **result)
{
	struct progress progress;
	struct problem problem;

	*result = NULL;
	progress_init(&progress, command->name);
	progress.of_bytes = true;

	int error =
		target_request(target, command->name, json_object(), &progress, result, &problem);

	progress_finish(&progress);
	if (error)
		return cli_fail(&problem);
	if (!cli_print_failures(*result, "failed"))
		return EXIT_SUCCESS;
	/* In an outage, that nothing is known of a path is its status. */
	if (!control_number(*result, "files") &&
	    !(command == &command_status && control_number(*result, "backing_down"))) {
		json_decref(*result);
		*result = NULL;
	}
	return EXIT_FAILURE;
}

static int gather(const struct command *command, int argc, char **argv, struct targets *targets)
{
	const char *list = NULL;
	struct problem problem;

	while (cli_next_option(command, argc, argv) == OPTION_FROM) {
		if (list)
			cli_usage_error(command, "--from takes one list; join them first");
		list = optarg;
	}
	cli_check_paths(command, argc, argv, !list);

	int error = list ? path_list_read(targets, list, &problem) : 0;

	for (int i = optind; i < argc && !error; i++)
		error = targets_add(targets, argv[i], &problem);
	if (!error && list && !targets->count)
		log_warning("%s lists no paths", strcmp(list, "-") == 0 ? "stdin" : list);
	return error ? cli_fail(&problem) : EXIT_SUCCESS;
}

static int run(const struct command *command, int argc, char **argv,
	       void (*print)(const json_t *result))
{
	struct targets targets = { .count = 0 };
	int status = gather(command, argc, argv, &targets);

	for (size_t i = 0, count = status ? 0 : targets.count; i < count; i++) {
		json_t *result;

		status |= carry_out(command, targets.list[i], &result);
		if (result) {
			print(result);
			putchar('\n');
		}
		json_decref(result);
	}
	targets_finish(&targets);
	return status;
}

static int run_warm(int argc, char **argv)
{
	return run(&command_warm, argc, argv, print_warmed);
}

static int run_pin(int argc, char **argv)
{
	return run(&command_pin, argc, argv, print_pinned);
}

static int run_unpin(int argc, char **argv)
{
	return run(&command_unpin, argc, argv, print_unpinned);
}

static int run_evict(int argc, char **argv)
{
	return run(&command_evict, argc, argv, print_evicted);
}

static int run_refresh(int argc, char **argv)
{
	return run(&command_refresh, argc, argv, print_refreshed);
}

/* A path that failed may hide any number of files. */
static const char *state_word(const json_t *result)
{
	if (control_number(result, "failures"))
		return "unknown";
	if (control_number(result, "cached_files") == control_number(result, "files"))
		return "cached";
	return control_number(result, "cached_bytes") ? "partial" : "absent";
}

/* Rounded down, so that 100% means all. */
static void print_status(const json_t *result, const char *path)
{
	uint64_t bytes = control_number(result, "bytes"),
		 cached = control_number(result, "cached_bytes");
	uint64_t files = control_number(result, "files");
	const char *bound = control_number(result, "failures") ? "at least " : "";
	char percent[16] = "?";

	if (!*bound)
		snprintf(percent, sizeof(percent), "%d%%",
			 cached == bytes ? 100 : (int)(100.0 * (double)cached / (double)bytes));
	printf("%-7s %4s  %s of %s%s, %" PRIu64 " of %s%" PRIu64 " file%s", state_word(result),
	       percent, units_size(cached).text, bound, units_size(bytes).text,
	       control_number(result, "cached_files"), bound, files, units_plural(files));
	if (control_number(result, "pinned_files"))
		printf(", %" PRIu64 " pinned", control_number(result, "pinned_files"));
	if (control_number(result, "pending_files"))
		printf(", %" PRIu64 " pending", control_number(result, "pending_files"));
	if (control_number(result, "refused_files"))
		printf(", %" PRIu64 " refused", control_number(result, "refused_files"));
	if (control_number(result, "conflicts"))
		printf(", %" PRIu64 " conflict %s", control_number(result, "conflicts"),
		       control_number(result, "conflicts") == 1 ? "copy" : "copies");
	printf("  %s\n", path);
}

static void copy_fields(json_t *line, const json_t *result, const char *const *names)
{
	for (; *names; names++)
		json_object_set(line, *names, json_object_get(result, *names));
}

static void print_status_json(const json_t *result, const char *path)
{
	static const char *const always[] = { "files",	      "bytes",	      "cached_files",
					      "cached_bytes", "pinned_files", NULL };
	static const char *const of_write_back[] = { "pending_files", "pending_bytes",
						     "refused_files", "conflicts", NULL };
	json_t *line = json_pack("{s:s, s:s}", "path", path, "state", state_word(result));

	copy_fields(line, result, always);
	if (control_number(result, "pending_files") || control_number(result, "conflicts"))
		copy_fields(line, result, of_write_back);
	if (control_number(result, "failures"))
		json_object_set(line, "unknown_paths", json_object_get(result, "failures"));
	if (control_number(result, "backing_down"))
		json_object_set_new(line, "backing_down", json_true());
	json_dumpf(line, stdout, JSON_COMPACT);
	putchar('\n');
	json_decref(line);
}

/* A status counts the pending changes of the whole mount. This narrows them to those of `path`. */
static int narrow_pending(json_t *status, const char *path, struct problem *problem)
{
	struct targets targets = { .count = 0 };
	json_t *count = NULL;
	int error = targets_add_resolved(&targets, path, true, problem);

	if (!error)
		error = target_request(targets.list[0], "count-pending", json_object(), NULL,
				       &count, problem);
	if (!error)
		json_object_update(status, count);
	json_decref(count);
	targets_finish(&targets);
	return error;
}

static int show_status(const char *path, bool as_json)
{
	char text[ESCAPED_SIZE(PATH_MAX)];
	struct targets targets = { .count = 0 };
	struct problem problem;
	json_t *result = NULL;
	int status = targets_add(&targets, path, &problem) < 0
			     ? cli_fail(&problem)
			     : carry_out(&command_status, targets.list[0], &result);

	if (control_number(result, "backing_down"))
		log_warning("the backing mount is down, so %s is as last seen; files may have come "
			    "or changed since",
			    path);
	if (control_number(result, "pending_files") && narrow_pending(result, path, &problem) != 0)
		status = cli_fail(&problem);
	else if (result)
		(as_json ? print_status_json : print_status)(result,
							     escape_text(text, sizeof(text), path));
	json_decref(result);
	targets_finish(&targets);
	return status;
}

static int run_status(int argc, char **argv)
{
	bool as_json = false;
	int status = EXIT_SUCCESS;

	while (cli_next_option(&command_status, argc, argv) == OPTION_JSON)
		as_json = true;
	cli_check_paths(&command_status, argc, argv, true);
	for (int i = optind; i < argc; i++)
		status |= show_status(argv[i], as_json);
	return status;
}

static const struct option list_options[] = { { "from", required_argument, NULL, OPTION_FROM },
					      { 0 } };

#define LIST_USAGE "[--from LIST] PATH..."
#define LIST_HELP                                                                                  \
	"\n"                                                                                       \
	"      --from LIST  also take the paths in LIST, one a line or NUL-separated;\n"           \
	"                   - is stdin\n"

const struct command command_warm = {
	.name = "warm",
	.summary = "fetch files into the cache now",
	.usage = LIST_USAGE,
	.help = "Fetches files, and all below directories, many at once. Returns when they are\n"
		"cached. After an interruption it fetches only what is still missing. If the\n"
		"files do not all fit, it fetches those that do, and says which did "
		"not.\n" LIST_HELP,
	.options = list_options,
	.run = run_warm,
};

const struct command command_pin = {
	.name = "pin",
	.summary = "fetch files and keep them from eviction",
	.usage = LIST_USAGE,
	.help = "Warms files, and all below directories, and keeps them until they are unpinned.\n"
		"If they do not all fit, none is pinned.\n" LIST_HELP,
	.options = list_options,
	.run = run_pin,
};

const struct command command_unpin = {
	.name = "unpin",
	.summary = "let pinned files be evicted again",
	.usage = LIST_USAGE,
	.help = "Takes the pins off files, and all below directories. They stay cached until\n"
		"their room is needed.\n" LIST_HELP,
	.options = list_options,
	.run = run_unpin,
};

const struct command command_evict = {
	.name = "evict",
	.summary = "take files out of the cache",
	.usage = LIST_USAGE,
	.help = "Drops the copies of files, and of all below directories, unless they are pinned\n"
		"or not yet sent. The backing mount is not changed.\n" LIST_HELP,
	.options = list_options,
	.run = run_evict,
};

const struct command command_refresh = {
	.name = "refresh",
	.summary = "check files against the backing mount now",
	.usage = LIST_USAGE,
	.help = "Checks what is remembered of files and directories, without waiting for\n"
		"backing.ttl. Copies of files that have not changed stay.\n" LIST_HELP,
	.options = list_options,
	.run = run_refresh,
};

const struct command command_status = {
	.name = "status",
	.summary = "show how much of each path is cached",
	.usage = "[--json] PATH...",
	.help = "Prints a line for each file or directory: how much of it is cached and pinned,\n"
		"and how many files are pending, refused or conflict copies.\n"
		"\n"
		"      --json  print each line as a JSON object\n",
	.options = (const struct option[]){ { "json", no_argument, NULL, OPTION_JSON }, { 0 } },
	.run = run_status,
};
