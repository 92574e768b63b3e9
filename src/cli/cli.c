#include "cli.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/escape.h>
#include <larder/base/log.h>
#include <larder/base/nearest.h>
#include <larder/base/path.h>
#include <larder/base/util.h>
#include <larder/control/control.h>
#include <larder/engine/engine.h>
#include <larder/policy/script.h>

#define OPTIONS_MAX 32

void cli_usage_error(const struct command *command, const char *format, ...)
{
	char message[1024];
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(message, sizeof(message), format, arguments);
	va_end(arguments);
	log_error("%s", message);
	fprintf(stderr, "Usage: larder %s %s\nTry 'larder %s --help'.\n", command->name,
		command->usage, command->name);
	exit(EXIT_USAGE);
}

static _Noreturn void show_help(const struct command *command)
{
	printf("Usage: larder %s %s\n\n%s", command->name, command->usage, command->help);
	exit(fflush(stdout) == 0 ? EXIT_SUCCESS : EXIT_FAILURE);
}

/* The word for mount's -o that does what a long option of another program does, or NULL. */
static const char *mount_option_for(const char *name)
{
	static const char *const options[][2] = {
		{ "read-only", "ro" },
		{ "readonly", "ro" },
		{ "ro", "ro" },
		{ "allow-other", "allow_other" },
		{ "allow_other", "allow_other" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(options); i++)
		if (strcmp(name, options[i][0]) == 0)
			return options[i][1];
	return NULL;
}

static _Noreturn void refuse_option(const struct command *command, const struct option *options,
				    const char *word)
{
	char name[64];
	struct nearest nearest = { .wrong = name };

	for (const struct option *option = options; optopt && option->name; option++)
		if (option->val == optopt && strncmp(word, "--", 2) == 0)
			cli_usage_error(command, "--%s takes no value", option->name);
	if (optopt)
		cli_usage_error(command, "unknown option '-%c'", optopt);
	snprintf(name, sizeof(name), "%.*s", (int)strcspn(word + 2, "="), word + 2);
	if (strcmp(command->name, "mount") == 0 && mount_option_for(name))
		cli_usage_error(command, "unknown option '--%s'; did you mean '-o %s'?", name,
				mount_option_for(name));
	for (const struct option *option = options; option->name; option++)
		nearest_offer(&nearest, option->name);
	if (!nearest_is_worth_suggesting(&nearest))
		cli_usage_error(command, "unknown option '--%s'", name);
	cli_usage_error(command, "unknown option '--%s'; did you mean '--%s'?", name, nearest.name);
}

/* A shell leaves the "~" in --from=~/list alone. The result lasts until the process ends. */
static char *expand_home(char *value)
{
	static char paths[4][PATH_MAX];
	static size_t used;

	if (strncmp(value, "~/", 2) != 0 || used == ARRAY_SIZE(paths) ||
	    path_expand_home(paths[used], value) != 0)
		return value;
	return paths[used++];
}

int cli_next_option(const struct command *command, int argc, char **argv)
{
	struct option options[OPTIONS_MAX] = { { "help", no_argument, NULL, 'h' } };
	char letters[OPTIONS_MAX];
	int option;

	for (size_t i = 0; command->options && command->options[i].name; i++) {
		assert(i + 2 < OPTIONS_MAX);
		options[i + 1] = command->options[i];
	}
	snprintf(letters, sizeof(letters), ":h%s",
		 command->short_options ? command->short_options : "");
	option = getopt_long(argc, argv, letters, options, NULL);
	if (option == 'h')
		show_help(command);
	if (option == ':')
		cli_usage_error(command, "%s needs a value", argv[optind - 1]);
	if (option == '?')
		refuse_option(command, options, argv[optind - 1]);
	if (option != -1 && optarg)
		optarg = expand_home(optarg);
	return option;
}

char **cli_operands(const struct command *command, int argc, char **argv, const char *names)
{
	int next = optind;

	for (; *names; next++) {
		int length = (int)strcspn(names, " ");

		if (next == argc)
			cli_usage_error(command, "%.*s is missing", length, names);
		if (!*argv[next])
			cli_usage_error(command, "%.*s is empty", length, names);
		names += length + (names[length] == ' ');
	}
	if (next < argc)
		cli_usage_error(command, "unexpected argument '%s'", argv[next]);
	return argv + optind;
}

void cli_check_paths(const struct command *command, int argc, char **argv, bool needed)
{
	if (needed && optind == argc)
		cli_usage_error(command, "PATH is missing");
	for (int i = optind; i < argc; i++)
		if (!*argv[i])
			cli_usage_error(command, "PATH is empty");
}

void cli_config_override(struct config_source *source, const char *flag, const char *key,
			 const char *text)
{
	if (source->override_count == CONFIG_OVERRIDES_MAX) {
		log_error("more than %d settings on the command line; put them in a config file",
			  CONFIG_OVERRIDES_MAX);
		exit(EXIT_USAGE);
	}
	source->overrides[source->override_count++] = (struct config_override){ flag, key, text };
}

bool cli_config_option(struct config_source *source, int option)
{
	if (option == 'c')
		source->file = optarg;
	else if (option == OPTION_SET)
		cli_config_override(source, "--set", NULL, optarg);
	else if (option == OPTION_SET_CACHE_DIR)
		cli_config_override(source, "--cache-dir", "cache.dir", optarg);
	else if (option == OPTION_SET_SIZE)
		cli_config_override(source, "--size", "cache.size", optarg);
	else if (option == OPTION_SET_POLICY)
		cli_config_override(source, "--policy", "policy.name", optarg);
	else if (option == OPTION_SET_WRITE_BACK)
		cli_config_override(source, "--write-back", "write.mode", "back");
	else
		return false;
	return true;
}

void cli_config_load(struct config_source *source, struct config *config)
{
	static bool warned; /* a command may load the same settings several times */
	struct problem problem;

	if (!source->check_policy)
		source->check_policy = engine_check_config;
	source->review_script = script_review;
	if (config_load(config, source, &problem) != 0) {
		log_error("%s", problem.text);
		exit(EXIT_USAGE);
	}
	for (size_t i = 0; i < config->warnings.count && !warned; i++)
		log_warning("%s", config->warnings.list[i]);
	warned = true;
}

int cli_print_json(json_t *json, int digits, struct problem *problem)
{
	char *text = json_dumps(json, JSON_INDENT(2) | JSON_REAL_PRECISION(digits));

	json_decref(json);
	if (!text)
		return problem_set(problem, -ENOMEM, "there is not enough memory for the results");
	puts(text);
	free(text);
	return 0;
}

int cli_open_cache(const char *path, const char *advice, struct cachedir **dir,
		   struct problem *problem)
{
	char absolute[PATH_MAX];
	struct problem cause;
	int error = path_absolute(absolute, path);

	if (error)
		return problem_set(problem, error, "cannot resolve %s: %s", path, strerror(-error));
	error = cachedir_open(absolute, NULL, dir, &cause);
	if (error == -EBUSY)
		return problem_set(problem, error, "%s; %s", cause.text, advice);
	return error ? problem_set(problem, error, "%s", cause.text) : 0;
}

uint64_t cli_print_failures(const json_t *result, const char *rest)
{
	uint64_t failures = control_number(result, "failures");
	const json_t *message;
	struct problem text;
	size_t shown;

	json_array_foreach(json_object_get(result, "messages"), shown, message) {
		problem_set(&text, -1, "%s", json_string_value(message) ?: "");
		log_error("%s", escape_undo(text.text));
	}
	if (failures > shown)
		log_error("and %" PRIu64 " more %s", failures - shown, rest);
	return failures;
}

int cli_fail(const struct problem *problem)
{
	log_error("%s", problem->text);
	return EXIT_FAILURE;
}
