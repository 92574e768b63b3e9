#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/units.h>
#include <larder/daemon/daemon.h>
#include <larder/engine/engine.h>

#include "cli.h"
#include "mount_options.h"

struct call {
	struct daemon_options options;
	struct config_source source;
	char directory[PATH_MAX];
	struct mount_options mount_options;
};

static void take_option(struct call *call, int option)
{
	switch (option) {
	case OPTION_SET_SIZE:
		if (units_size_lacks_unit(optarg))
			cli_usage_error(&command_mount, "--size %s needs a unit, as in %sM or %sG",
					optarg, optarg, optarg);
		cli_config_option(&call->source, option);
		break;
	case 'o':
		mount_options_add(&call->mount_options, optarg, &call->options, &call->source);
		break;
	case 'f':
		call->options.foreground = true;
		break;
	case 'q':
		call->options.quiet = true;
		break;
	default:
		cli_config_option(&call->source, option);
	}
}

/* Copies the arguments before getopt() puts them in another order. NULL without memory. */
static char **command_of(int argc, char **argv)
{
	char **command = calloc(argc + 2, sizeof(*command));

	if (!command)
		return NULL;
	command[0] = helper_is_called(program_invocation_name) ? "larder" : program_invocation_name;
	memcpy((void *)(command + 1), (void *)argv, argc * sizeof(*argv));
	return command;
}

static int run(int argc, char **argv)
{
	static struct call call; /* the daemon uses it until the process ends */
	enum daemon_outcome outcome;
	char **operands;
	int option;

	call.options.command = command_of(argc, argv);
	if (!call.options.command)
		return cli_fail(&(struct problem){ "out of memory" });
	while ((option = cli_next_option(&command_mount, argc, argv)) != -1)
		take_option(&call, option);
	operands = cli_operands(&command_mount, argc, argv, "BACKING MOUNTPOINT");

	/* The daemon leaves this directory, and a reload must find the same files. */
	call.source.directory = getcwd(call.directory, PATH_MAX) ? call.directory : "/";
	call.source.check_all = daemon_check_features;
	call.source.check_policy = engine_check_config;
	call.options.backing = operands[0];
	call.options.mountpoint = operands[1];
	call.options.mount_options = call.mount_options.for_kernel;
	call.options.source = &call.source;
	if (daemon_is_successor())
		return daemon_succeed(&call.options);
	cli_config_load(&call.source, &call.options.config);
	outcome = daemon_run(&call.options);
	if (outcome == DAEMON_BAD_OPTION)
		return EXIT_USAGE;
	return outcome == DAEMON_SUCCEEDED ? EXIT_SUCCESS : EXIT_FAILURE;
}

static const struct option options[] = {
	CLI_CONFIG_OPTIONS,
	CLI_SHORT_FORM_OPTIONS,
	{ "foreground", no_argument, NULL, 'f' },
	{ "quiet", no_argument, NULL, 'q' },
	{ 0 },
};

const struct command command_mount = {
	.name = "mount",
	.summary = "cache a slow directory",
	.usage = "[OPTION]... BACKING MOUNTPOINT",
	.help = "Shows the directory BACKING at MOUNTPOINT, and keeps the files that are read on "
		"a\n"
		"local disk. BACKING may be MOUNTPOINT. Returns once the mount answers.\n"
		"\n"
		"      --cache-dir DIR  where to keep the cache (default: under ~/.cache/larder,\n"
		"                       or /var/cache/larder for root)\n"
		"      --size SIZE      the most to keep, such as 20G, or 50% of the disk\n"
		"                       (default: half of what is free)\n"
		"      --policy NAME    which files to evict first\n"
		"      --write-back     keep changes on the local disk, and send them in the\n"
		"                       background; see 'larder sync --help'\n" CLI_CONFIG_HELP
		"  -o OPTIONS           mount options (ro, allow_other, ...) and KEY=VALUE "
		"settings,\n"
		"                       with commas between them\n"
		"  -f, --foreground     stay attached, and log to stderr rather than syslog\n"
		"  -q, --quiet          print only warnings and errors while mounting\n",
	.options = options,
	.short_options = CLI_CONFIG_SHORT_OPTIONS "o:fq",
	.run = run,
};
