#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/escape.h>
#include <larder/base/path.h>
#include <larder/base/units.h>
#include <larder/base/util.h>
#include <larder/control/control.h>

#include "cli.h"
#include "targets.h"

enum {
	OPTION_JSON = OPTION_OWN,
	OPTION_PINNED
};

struct file {
	uint64_t size, cached_bytes;
	bool pinned;
	char *path; /* from the mount's root */
};

struct files {
	struct file *list;
	size_t count, capacity;
};

struct output {
	bool json, only_pinned;
	uint64_t count; /* of the files printed */
};

static int make_room(struct files *files)
{
	if (files->count < files->capacity)
		return 0;

	size_t capacity = MAX(2 * files->capacity, 256);
	struct file *list = reallocarray(files->list, capacity, sizeof(*list));

	if (!list)
		return -ENOMEM;
	*files = (struct files){ list, files->count, capacity };
	return 0;
}

/* The packet has "SIZE CACHED_BYTES PINNED PATH". */
static int add_file(struct files *files, const struct control_packet *packet)
{
	char *row = make_room(files) == 0 ? strndup(packet->data, packet->size) : NULL;
	struct file file = { .path = row };

	if (!row)
		return -ENOMEM;
	file.size = strtoull(row, &row, 10);
	file.cached_bytes = strtoull(row, &row, 10);
	file.pinned = strtoull(row, &row, 10);
	row += *row == ' ';
	memmove(file.path, row, strlen(row) + 1);
	files->list[files->count++] = file;
	return 0;
}

static int receive_files(struct control *control, struct files *files, json_t **result,
			 struct problem *problem)
{
	struct control_packet packet;
	struct progress progress;
	int error;

	progress_init(&progress, "list");
	progress.of_bytes = true;
	while (!(error = control_next(control, FOREVER, &progress, &packet, problem)) &&
	       !packet.message && add_file(files, &packet) == 0)
		continue;
	progress_finish(&progress);
	*result = packet.message;
	return error || *result ? error : problem_set(problem, -ENOMEM, "out of memory");
}

static int compare_files(const void *left, const void *right)
{
	return strcmp(((const struct file *)left)->path, ((const struct file *)right)->path);
}

static void print_json(const struct file *file, bool is_first)
{
	char path[ESCAPED_SIZE(CONTROL_DATA_MAX)];
	json_t *object = json_pack("{s:s, s:I, s:I, s:b}", "path",
				   escape_text(path, sizeof(path), file->path), "size",
				   (json_int_t)file->size, "cached_bytes",
				   (json_int_t)file->cached_bytes, "pinned", file->pinned);

	fputs(is_first ? "\n" : ",\n", stdout);
	json_dumpf(object, stdout, JSON_COMPACT);
	json_decref(object);
}

/* The share is rounded down, so that 100% means all. A bind mount shows only a part of the tree. */
static void print_text(const struct file *file, const struct mount_info *mount)
{
	char text[ESCAPED_SIZE(CONTROL_DATA_MAX)];
	const char *root = mount->root + 1, *path = file->path;
	int share =
		file->cached_bytes < file->size
			? MIN((int)(100.0 * (double)file->cached_bytes / (double)file->size), 99)
			: 100;

	if (*root && path_is_within(path, root))
		path += strlen(root);
	printf("%3d%% of %10s  %-6s  %s%s", share, units_size(file->size).text,
	       file->pinned ? "pinned" : "", escape_text(text, sizeof(text), mount->point),
	       *path && *path != '/' ? "/" : "");
	puts(escape_text(text, sizeof(text), path));
}

/* Paths that overlap lead to some files twice. */
static void print_files(struct output *output, struct files *files, const struct mount_info *mount)
{
	if (files->count)
		qsort(files->list, files->count, sizeof(*files->list), compare_files);
	for (size_t i = 0; i < files->count; i++) {
		const struct file *file = &files->list[i];

		if ((i && compare_files(file - 1, file) == 0) ||
		    (output->only_pinned && !file->pinned))
			continue;
		if (output->json)
			print_json(file, !output->count);
		else
			print_text(file, mount);
		output->count++;
	}
}

/* Returns the exit status. */
static int list(struct output *output, struct target *target)
{
	struct control control = { .fd = -1 };
	struct files files = { .count = 0 };
	struct problem problem = { "too many paths; take fewer at a time" };
	json_t *result = NULL;
	int error = fflush(target->paths)
			    ?: control_begin(&control, &target->mount, "list", json_object(),
					     fileno(target->paths), &problem)
			    ?: receive_files(&control, &files, &result, &problem);
	bool failed = error || cli_print_failures(result, "failed");

	control_close(&control);
	if (error)
		cli_fail(&problem);
	else
		print_files(output, &files, &target->mount);
	while (files.count)
		free(files.list[--files.count].path);
	free(files.list);
	json_decref(result);
	return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}

static int list_all(struct output *output, const struct targets *targets)
{
	int status = EXIT_SUCCESS;

	if (output->json)
		putchar('[');
	for (size_t i = 0; i < targets->count; i++)
		status |= list(output, targets->list[i]);
	if (output->json)
		puts(output->count ? "\n]" : "]");
	return status;
}

static int run(int argc, char **argv)
{
	struct targets targets = { .count = 0 };
	struct output output = { .count = 0 };
	struct problem problem;
	int error = 0;

	for (int option; (option = cli_next_option(&command_list, argc, argv)) != -1;) {
		output.json |= option == OPTION_JSON;
		output.only_pinned |= option == OPTION_PINNED;
	}
	cli_check_paths(&command_list, argc, argv, true);
	for (int i = optind; i < argc && !error; i++)
		error = targets_add(&targets, argv[i], &problem);

	int status = error ? cli_fail(&problem) : list_all(&output, &targets);

	targets_finish(&targets);
	return status;
}

const struct command command_list = {
	.name = "list",
	.summary = "list the files that are cached or pinned",
	.usage = "[--pinned] [--json] PATH...",
	.help = "Prints a line for each file at or below the paths that is cached, wholly or in\n"
		"part, or pinned. It needs no backing mount.\n"
		"\n"
		"      --pinned  list only the pinned files\n"
		"      --json    print one JSON array\n",
	.options = (const struct option[]){ { "json", no_argument, NULL, OPTION_JSON },
					    { "pinned", no_argument, NULL, OPTION_PINNED },
					    { 0 } },
	.run = run,
};
